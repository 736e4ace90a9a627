#if defined(_WIN32) || !defined(__linux__)
#error "assembly must follow Linux's conventions"
#endif
