"""Recognises a lack of memory, which libraries report in many ways. It needs no torch."""

_SIGNS = (
    "out of memory",
    "can't allocate memory",
    "cannot allocate memory",
    "not enough memory",
    "alloc_failed",
    "bad_alloc",
    "can't start new thread",
    "failed to map segment",
)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    is_reported_in_words = isinstance(error, RuntimeError | ImportError | OSError)
    return is_reported_in_words and any(sign in str(error).lower() for sign in _SIGNS)
