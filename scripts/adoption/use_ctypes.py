"""Commits a page through ctypes. Usage: use_ctypes.py LIBRARY"""

import ctypes
import sys

MEM_COMMIT: int = 0x1000
MEM_RELEASE: int = 0x8000
PAGE_READWRITE: int = 4


def main(path: str) -> None:
    library = ctypes.CDLL(path)
    library.VirtualAlloc.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint32, ctypes.c_uint32]
    library.VirtualAlloc.restype = ctypes.c_void_p
    library.VirtualFree.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint32]

    page: int = library.VirtualAlloc(None, 4096, MEM_COMMIT, PAGE_READWRITE)
    ctypes.memmove(page, b"python", 6)
    text: str = ctypes.string_at(page).decode()
    freed: list[int] = [library.VirtualFree(page, 0, MEM_RELEASE) for _ in range(2)]
    print(text, freed, library.GetLastError())


if __name__ == "__main__":
    main(sys.argv[1])
