"""The compiled solver. It works on blocks of eight snapshots, each snapshot in one lane of a SIMD vector."""
