"""Hand Python the Ctrl-C that SCS's own handler has taken."""

import ctypes
import signal
import sys
import threading
from functools import cache


def pass_on_scs_interrupt(is_reported: bool = False) -> None:
    """SCS takes SIGINT for itself, and drops one that comes in its setup or its last steps."""
    flag = _scs_flag()
    if is_reported or flag.value:
        flag.value = 0
        signal.raise_signal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread():
            raise KeyboardInterrupt


@cache
def _scs_flag() -> ctypes.c_int:
    """The first field of the state that SCS's extensions share, under this versioned name."""
    name = "scs_interrupt_state_v1"
    capsule = getattr(sys.modules.get("_scs_interrupt_registry"), name, None)
    if capsule is None:
        return ctypes.c_int(0)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer = signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name.encode())
    return ctypes.c_int.from_address(pointer)
