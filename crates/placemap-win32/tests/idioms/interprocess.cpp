// Boost.Interprocess's Windows shared memory and mapped files, between two processes.
#include <boost/date_time/posix_time/posix_time_types.hpp>
#include <boost/interprocess/file_mapping.hpp>
#include <boost/interprocess/managed_mapped_file.hpp>
#include <boost/interprocess/managed_windows_shared_memory.hpp>
#include <boost/interprocess/mapped_region.hpp>
#include <boost/interprocess/windows_shared_memory.hpp>
#include <fstream>
#include <string>
#include <sys/wait.h>
#include <unistd.h>

#include <windows.h>

#include "expect.h"

#ifndef BOOST_INTERPROCESS_WINDOWS
#error "Boost has not taken its Windows path"
#endif

using namespace boost::interprocess;

static char &first_byte(const mapped_region &region) { return *static_cast<char *>(region.get_address()); }

template <class Act> static bool in_child(Act act) {
    int status = 1;
    if (fork() == 0) _exit(!act());
    return wait(&status) > 0 && status == 0;
}

// The names differ only after their first letter.
static void names_are_whole() {
    const std::string name = "shared-" + std::to_string(getpid());
    const std::wstring wide(name.begin(), name.end());
    windows_shared_memory made(create_only, wide.c_str(), read_write, 100000);
    windows_shared_memory other(create_only, (wide + L"-other").c_str(), read_write, 1);
    mapped_region region(made, read_write);
    EXPECT(in_child([&] {
        windows_shared_memory opened(open_only, name.c_str(), read_write);
        mapped_region whole(opened, read_write);
        first_byte(whole) = 7;
        return whole.get_size() >= 100000;
    }));
    EXPECT(first_byte(region) == 7);
}

static void two_processes_allocate_in_one_segment() {
    const std::string name = "managed-" + std::to_string(getpid());
    managed_windows_shared_memory segment(create_only, name.c_str(), 1 << 20);
    EXPECT(in_child([&] {
        return managed_windows_shared_memory(open_only, name.c_str()).construct<int>("answer")(42) != nullptr;
    }));
    EXPECT(*segment.find<int>("answer").first == 42 && segment.check_sanity());

    // The child finds this lock taken, and spins until its time is up.
    interprocess_mutex *lock = segment.construct<interprocess_mutex>("lock")();
    lock->lock();
    const auto deadline = boost::posix_time::microsec_clock::universal_time() + boost::posix_time::milliseconds(50);
    EXPECT(in_child([&] { return !lock->timed_lock(deadline); }));
}

static void files_keep_what_is_stored() {
    std::ofstream("plain") << "abc";
    mapped_region region(file_mapping(L"plain", read_write), read_write);
    first_byte(region) = 'x';
    EXPECT(region.get_size() == 3 && region.flush() && std::ifstream("plain").get() == 'x');

    managed_mapped_file(create_only, L"managed", 100000).construct<int>("answer")(42);
    EXPECT(managed_mapped_file::grow("managed", 100000));
    managed_mapped_file opened(open_only, "managed");
    EXPECT(opened.get_size() == 200000 && *opened.find<int>("answer").first == 42);
}

int main() {
    names_are_whole();
    two_processes_allocate_in_one_segment();
    files_keep_what_is_stored();
    return failures;
}
