// The C++ library works as it was compiled, before and after windows.h, and its paths suit the W calls.
#include <filesystem>
#include <mutex>
#include <windows.h>

#ifndef max
#define max(a, b) ((a) > (b) ? (a) : (b))
#endif

#include <algorithm>
#include <condition_variable>
#include <cwchar>
#include <fstream>
#include <future>
#include <limits>
#include <memory>
#include <random>
#include <regex>
#include <sstream>

#include "expect.h"

#if !defined(_WIN32) || defined(__linux__)
#error "a standard header has left Linux's macros behind"
#endif

// These only share their names with calls.
struct Own {
    int GetTickCount64() { return 1; }
    static int SetEvent() { return 2; }
};

int main() {
    namespace fs = std::filesystem;
    const fs::path path = fs::absolute("a folder") / "caf\xC3\xA9.bin";
    EXPECT(fs::create_directory(path.parent_path()) && path.extension() == ".bin");
    std::ofstream(path) << "12345";
    EXPECT(fs::file_size(path) == 5 && fs::directory_iterator(path.parent_path())->path() == path);

    wchar_t text[40];
    const fs::path name = path.filename();
    std::swprintf(text, 40, L"%*s%% %s %ls %s", 2, L"a", name.c_str(), name.c_str(), L"b");
    EXPECT(text == std::wstring(L" a% caf\u00E9.bin caf\u00E9.bin b"));

    WIN32_FILE_ATTRIBUTE_DATA data;
    HANDLE file = CreateFileW(path.c_str(), GENERIC_READ, FILE_SHARE_READ, nullptr, OPEN_EXISTING, 0, nullptr);
    EXPECT(GetFileSize(file, nullptr) == 5 && CloseHandle(file));
    EXPECT(GetFileAttributesExW(path.c_str(), GetFileExInfoStandard, &data) && data.nFileSizeLow == 5);
    wchar_t full[MAX_PATH];
    EXPECT(GetFullPathNameW(path.c_str(), MAX_PATH, full, nullptr) && std::wcsstr(full, L"caf\u00E9.bin"));
    EXPECT(DeleteFileW(path.c_str()) && !fs::exists(path));

    std::unique_ptr<void, decltype(&_aligned_free)> block(_aligned_malloc(1, 4096), &_aligned_free);
    EXPECT(block && reinterpret_cast<ULONG_PTR>(block.get()) % 4096 == 0);

    std::error_code error;
    EXPECT(fs::file_size(path, error) != 5 && error == std::errc::no_such_file_or_directory);
    EXPECT(std::async(std::launch::async, [] { return 4; }).get() == 4);
    EXPECT(std::regex_match("ab", std::regex("a.")) && std::to_wstring(12) == L"12");
    EXPECT(std::min(1, 2) == min(1, 2L) && std::numeric_limits<short>::max() == 32767);
    EXPECT(std::swprintf(full, MAX_PATH, L"%s", L"wide") == 4 && Own().GetTickCount64() + Own::SetEvent() == 3);
    return failures;
}
