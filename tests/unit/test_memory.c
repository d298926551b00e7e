#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/util.h"
#include "tests/unit/unit.h"

#define BURST 16

static void *burst(void *peak_bytes)
{
    void *buffers[BURST];
    for (unsigned i = 0; i < BURST; i++)
        buffers[i] = memset(xmalloc(MIB), 1, MIB);
    *(size_t *)peak_bytes = unit_resident_bytes();
    for (unsigned i = 0; i < BURST; i++)
        free(buffers[i]);
    return NULL;
}

START_TEST(a_trim_returns_what_another_thread_has_freed)
{
    memory_tune();
    pthread_t thread;
    size_t peak_bytes = 0;
    ck_assert_int_eq(pthread_create(&thread, NULL, burst, &peak_bytes), 0);
    pthread_join(thread, NULL);
#ifdef __SANITIZE_ADDRESS__
    void __sanitizer_purge_allocator(void);
    __sanitizer_purge_allocator();
#endif
    memory_trim();
    ck_assert_uint_lt(unit_resident_bytes(), peak_bytes - (BURST - 4) * MIB);
}
END_TEST

START_TEST(shedding_spares_what_is_kept_and_the_neighbours)
{
    static uint8_t area[64 * KIB], ones[sizeof(area)];
    memset(ones, 1, sizeof(ones));
    for (size_t start = 0; start < 9000; start += 1024) {
        for (size_t kept = 0; kept < 50000; kept += 1024) {
            size_t end = start + 40 * KIB;
            memset(area, 1, sizeof(area));
            memory_shed(area + start, end - start, kept);
            ck_assert(memcmp(area, ones, start + kept) == 0);
            ck_assert(memcmp(area + end, ones, sizeof(area) - end) == 0);
        }
    }
}
END_TEST

START_TEST(shedding_frees_every_whole_page_after_what_is_kept)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    unsigned char resident[8];
    size_t size = sizeof(resident) * page;
    uint8_t *area = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    ck_assert_ptr_ne(area, MAP_FAILED);
    memset(area, 1, size);
    memory_shed(area + 1, size - 2, page);
    ck_assert_int_eq(mincore(area, size, resident), 0);
    for (size_t i = 0; i < sizeof(resident); i++)
        ck_assert_int_eq(resident[i] & 1, i < 2 || i == sizeof(resident) - 1);
    munmap(area, size);
}
END_TEST

UNIT_MAIN("memory", a_trim_returns_what_another_thread_has_freed,
          shedding_spares_what_is_kept_and_the_neighbours,
          shedding_frees_every_whole_page_after_what_is_kept)
