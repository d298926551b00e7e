/* The content of one simulated file: sparse pages, each as it reads now and as it is durable. */
#pragma once

#include "tests/support/random.h"

#define MEMORY_PAGE_SIZE 4096
#define MEMORY_SECTOR_SIZE 512

struct page_slot;

struct memory_file {
    unsigned references;
    uint64_t size, durable_size;
    uint64_t pages;          /* that take space */
    struct page_slot *slots; /* by offset */
    size_t count, capacity;
    bool dirty;
    struct memory_file *twin; /* scratch, while a folder is copied */
};

struct memory_file *memory_file_new(void);
void memory_file_release(struct memory_file *file);
/* The copy shares pages until they change. */
struct memory_file *memory_file_copy(const struct memory_file *file);

void memory_file_read(const struct memory_file *file, void *data, size_t size, uint64_t offset);
void memory_file_write(struct memory_file *file, const void *data, size_t size, uint64_t offset);
void memory_file_punch(struct memory_file *file, uint64_t offset, uint64_t size);
void memory_file_allocate(struct memory_file *file, uint64_t offset, uint64_t size);
void memory_file_resize(struct memory_file *file, uint64_t size);
/* The index of the first page at or after `index` that is no hole, or UINT64_MAX. */
uint64_t memory_file_next_page(const struct memory_file *file, uint64_t index);
/* The pages of the range that take no space yet. */
uint64_t memory_file_holes(const struct memory_file *file, uint64_t offset, uint64_t size);

/* Makes the range durable. A size of UINT64_MAX from offset 0 syncs the whole file. */
void memory_file_sync(struct memory_file *file, uint64_t offset, uint64_t size);
/* As Linux does after a failed sync: the dirty pages stay readable, and no later sync writes them.
 */
void memory_file_fail_sync(struct memory_file *file);
/* Each unsynced sector keeps its new content with this chance, or else falls back. */
void memory_file_lose_power(struct memory_file *file, struct random *random, unsigned keep_percent);
/* Flips a bit of that byte, in the cache and on the device. False if it lies in a hole. */
bool memory_file_rot(struct memory_file *file, uint64_t offset);
