/* With PLUGIN, a plug-in that installs the fault handler. Without, a host that unloads it and faults. */
#ifdef PLUGIN
#include <placemap.h>

static void idle(void *unused) { (void)unused; }

int start(void) { return PlacemapTry(idle, NULL, NULL) && PlacemapServe(); }
#else
#include <dlfcn.h>
#include <signal.h>
#include <unistd.h>

static void leave(int signal) { _exit(signal != SIGSEGV); }

int main(int count, char **arguments) {
    void *plugin = dlopen(arguments[count - 1], RTLD_NOW);
    int (*start)(void), *volatile nowhere = NULL;
    signal(SIGSEGV, leave);
    if (!plugin || !(*(void **)&start = dlsym(plugin, "start")) || !start() || dlclose(plugin)) return 2;
    return *nowhere + 3;
}
#endif
