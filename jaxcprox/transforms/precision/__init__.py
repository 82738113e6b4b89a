"""float64 arithmetic on float32 data: the user's jaxprs, and products with a large matrix."""

from .product import LARGE_ENTRIES, mixed_product
from .working import Precision, from_bits, to_bits, trace_as_written, widened, working

__all__ = [
    "LARGE_ENTRIES",
    "Precision",
    "from_bits",
    "mixed_product",
    "to_bits",
    "trace_as_written",
    "widened",
    "working",
]
