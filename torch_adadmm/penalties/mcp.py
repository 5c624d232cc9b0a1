from torch_adadmm.penalties.concave import FoldedConcave


class MCP(FoldedConcave):
    """The minimax concave penalty: λ·|z| − z²/(2γ) up to |z| = γλ, and γλ²/2 beyond."""

    usual_concavity = 3.0  # γ

    @staticmethod
    def knee() -> float:
        return 0.0
