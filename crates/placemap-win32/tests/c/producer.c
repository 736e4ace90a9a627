/* Writes 100,000 numbered lines into the ring that its argument names. */
#include <placemap.h>
#include <stdio.h>

int main(int count, char **arguments) {
    PLACEMAP_RING *ring = PlacemapRingOpen(arguments[count - 1], PLACEMAP_RING_PRODUCER);
    for (int number = 0; number < 100000; number++) {
        SIZE_T room;
        char *space = (char *)PlacemapRingSpace(ring, 16, INFINITE, &room);
        if (!space || !PlacemapRingPublish(ring, (SIZE_T)snprintf(space, room, "%d\n", number))) return 1;
    }
    PlacemapRingClose(ring);
    return 0;
}
