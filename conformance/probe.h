/* Touches memory for real, and reports the exception code: 0 if there was none. */
#ifndef PROBE_H
#define PROBE_H

#include "check.h"

#define VIOLATION EXCEPTION_ACCESS_VIOLATION

static volatile EXCEPTION_RECORD caught;

#ifdef __x86_64__
/* Both instructions are two bytes long. */
#define LOAD(address) __asm__ volatile("movb (%0), %%al" : : "d"(address) : "rax", "memory")
#define STORE(address) __asm__ volatile("movb %%al, (%0)" : : "d"(address), "a"(1) : "memory")
#define SKIP(context) (context->Rip += 2)
#define RETURN(context) (context->Rip = *(DWORD64 *)context->Rsp, context->Rsp += 8)
static const BYTE RETURN_CODE[] = {0xC3};
#else
#define LOAD(address) __asm__ volatile("ldrb wzr, [%0]" : : "r"(address) : "memory")
#define STORE(address) __asm__ volatile("strb %w1, [%0]" : : "r"(address), "r"(1) : "memory")
#define SKIP(context) (context->Pc += 4)
#define RETURN(context) (context->Pc = context->Lr)
static const BYTE RETURN_CODE[] = {0xC0, 0x03, 0x5F, 0xD6};
#endif

static LONG WINAPI step_over(EXCEPTION_POINTERS *exception) {
    caught = *exception->ExceptionRecord;
    if (caught.ExceptionInformation[0] == 8) RETURN(exception->ContextRecord);
    else SKIP(exception->ContextRecord);
    return EXCEPTION_CONTINUE_EXECUTION;
}

#define PROBE(name, action)                                        \
    HELPER DWORD name(void *address) {                             \
        PVOID handler = AddVectoredExceptionHandler(0, step_over); \
        caught.ExceptionCode = 0;                                  \
        action;                                                    \
        CHECK(RemoveVectoredExceptionHandler(handler));            \
        return caught.ExceptionCode;                               \
    }

PROBE(try_read, LOAD(address))
/* It stores 1. */
PROBE(try_write, STORE(address))
PROBE(try_call, ((void (*)(void))(ULONG_PTR)address)())

HELPER void put_return(void *address) {
    memcpy(address, RETURN_CODE, sizeof RETURN_CODE);
    CHECK(FlushInstructionCache(GetCurrentProcess(), address, sizeof RETURN_CODE));
}

#endif
