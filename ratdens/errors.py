"""What the algebra raises, beside `ValueError` for bad input."""


class AccuracyError(ArithmeticError):
    """A result failed its own check, and is withheld."""
