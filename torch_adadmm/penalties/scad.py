from torch_adadmm.penalties.concave import FoldedConcave


class SCAD(FoldedConcave):
    """Smoothly clipped absolute deviation: λ·|z| up to |z| = λ, then (2aλ·|z| − z² − λ²)/(2(a − 1)) up to aλ, and
    (a + 1)·λ²/2 beyond."""

    usual_concavity = 3.7  # a

    @staticmethod
    def knee() -> float:
        return 1.0
