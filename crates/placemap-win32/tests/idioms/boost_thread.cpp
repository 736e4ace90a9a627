// Boost.Thread's Windows mutex keeps two flags at the top of a real long.
#include <boost/thread/mutex.hpp>
#include <windows.h>

#include <boost/thread/once.hpp>
#include <thread>

#include "expect.h"

static boost::mutex mutex;
static boost::once_flag once = BOOST_ONCE_INIT;
static int count;

static void work() {
    boost::call_once(once, [] { count = 1; });
    for (int round = 0; round < 50000; round++) {
        mutex.lock();
        count++;
        mutex.unlock();
    }
}

int main() {
    long flags = 0;
    EXPECT(!boost::detail::win32::interlocked_bit_test_and_set(&flags, 31));
    EXPECT(!boost::detail::win32::interlocked_bit_test_and_set(&flags, 30));
    EXPECT(CloseHandle(boost::detail::win32::create_anonymous_semaphore_nothrow(1, LONG_MAX)));
    std::thread first(work), second(work);
    work(), first.join(), second.join();
    EXPECT(count == 150001);
    return failures;
}
