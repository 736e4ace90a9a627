int guest_start(void);
int guest_prepare(void);
int guest_work(void);
int guest_call_inside_try(void (*callback)(void *), void *argument);
