// The few driver calls that torch makes before it uses a device, and one to hold a stream.
#include "context.h"
#include "streams.h"

extern "C" {
int cuInit(unsigned) { return open_driver(); }
int cuDevicePrimaryCtxGetState(int, unsigned* flags, int* active) { *flags = 0, *active = 1; return 0; }
int cuCtxGetCurrent(void** out) { static char context; *out = &context; return 0; }
int cuGetErrorString(int, const char** out) { *out = "refused by softgpu"; return 0; }
int cuStreamWaitValue32_v2(void* stream, const int32_t* flag, int32_t value, unsigned) {
    resolve(stream)->push([=] {
        while (__atomic_load_n(flag, __ATOMIC_ACQUIRE) < value) usleep(200);
    });
    return 0;
}
}
