// Shares text through a named section, as C++ for Windows spells it.
#include <Windows.h>

#include <Psapi.h>
#include <iostream>
#include <memory>
#include <string>

using Handle = std::unique_ptr<void, decltype(&CloseHandle)>;

int main() {
    const std::wstring name = L"Local\\café-" + std::to_wstring(GetCurrentProcessId());
    Handle made(CreateFileMapping(INVALID_HANDLE_VALUE, nullptr, PAGE_READWRITE, 0, 4096, name.c_str()), CloseHandle);
    Handle opened(OpenFileMapping(FILE_MAP_READ, FALSE, name.c_str()), CloseHandle);
    auto writer = static_cast<char *>(MapViewOfFileFromApp(made.get(), FILE_MAP_WRITE, 0, 0));
    auto reader = static_cast<char *>(MapViewOfFileExNuma(opened.get(), FILE_MAP_READ, 0, 0, 0, nullptr, 0));
    if (!writer || !reader) return 1;
    CopyMemory(writer, "shared", 7);
    std::cout << reader << '\n';
}
