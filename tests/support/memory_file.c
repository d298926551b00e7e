#include "tests/support/memory_file.h"

#include <stdlib.h>

/* NOLINTBEGIN(clang-analyzer-unix.Malloc): it does not follow reference counts */

struct page {
    unsigned references;
    uint8_t data[MEMORY_PAGE_SIZE];
};

/* A page that is NULL is a hole. */
struct page_slot {
    uint64_t index;
    struct page *current, *durable;
    struct page *between; /* an unsynced version before `current`, if there was one */
    bool abandoned;       /* by a failed sync */
};

static struct page zero_page = {.references = 1};

static struct page *page_share(struct page *page)
{
    if (page != NULL)
        page->references++;
    return page;
}

/* Takes over the caller's reference to `page`. */
static void page_set(struct page **place, struct page *page)
{
    if (*place != NULL && --(*place)->references == 0 && *place != &zero_page)
        free(*place);
    *place = page;
}

static const uint8_t *page_data(const struct page *page)
{
    return page != NULL ? page->data : zero_page.data;
}

static struct page *page_new(const uint8_t *data)
{
    struct page *page = xmalloc(sizeof(*page));
    page->references = 1;
    memcpy(page->data, data, MEMORY_PAGE_SIZE);
    return page;
}

static uint64_t end_index(uint64_t offset, uint64_t size)
{
    return size == 0 ? offset / MEMORY_PAGE_SIZE : (offset + size - 1) / MEMORY_PAGE_SIZE + 1;
}

/* The position of the first slot at or after the page `index`. */
static size_t seek(const struct memory_file *file, uint64_t index)
{
    if (index < file->count && file->slots[index].index == index)
        return index;
    size_t low = 0;
    size_t high = file->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (file->slots[middle].index < index)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct page_slot *find(const struct memory_file *file, uint64_t index)
{
    size_t at = seek(file, index);
    return at < file->count && file->slots[at].index == index ? &file->slots[at] : NULL;
}

static struct page_slot *find_or_add(struct memory_file *file, uint64_t index)
{
    size_t at = seek(file, index);
    if (at < file->count && file->slots[at].index == index)
        return &file->slots[at];
    if (file->count == file->capacity) {
        file->capacity = MAX(8, 2 * file->capacity);
        file->slots = xrealloc(file->slots, file->capacity * sizeof(*file->slots));
    }
    memmove(&file->slots[at + 1], &file->slots[at], (file->count++ - at) * sizeof(*file->slots));
    file->slots[at] = (struct page_slot){.index = index};
    return &file->slots[at];
}

static void replace(struct memory_file *file, struct page_slot *slot, struct page *page)
{
    file->pages += (uint64_t)(page != NULL) - (uint64_t)(slot->current != NULL);
    if (slot->current != slot->durable) {
        page_set(&slot->between, slot->current != NULL ? slot->current : page_share(&zero_page));
        slot->current = NULL;
    }
    page_set(&slot->current, page);
    slot->abandoned = false;
    file->dirty = true;
}

struct memory_file *memory_file_new(void)
{
    struct memory_file *file = xzalloc(sizeof(*file));
    file->references = 1;
    return file;
}

void memory_file_release(struct memory_file *file)
{
    if (file == NULL || --file->references > 0)
        return;
    for (size_t at = 0; at < file->count; at++) {
        page_set(&file->slots[at].current, NULL);
        page_set(&file->slots[at].durable, NULL);
        page_set(&file->slots[at].between, NULL);
    }
    free(file->slots);
    free(file);
}

struct memory_file *memory_file_copy(const struct memory_file *file)
{
    struct memory_file *copy = xmalloc(sizeof(*copy));
    *copy = *file;
    copy->references = 1;
    copy->capacity = file->count;
    copy->slots = xmalloc(file->count * sizeof(*file->slots));
    for (size_t at = 0; at < file->count; at++) {
        copy->slots[at] = file->slots[at];
        page_share(file->slots[at].current);
        page_share(file->slots[at].durable);
        page_share(file->slots[at].between);
    }
    return copy;
}

void memory_file_read(const struct memory_file *file, void *data, size_t size, uint64_t offset)
{
    for (size_t done = 0, step; done < size; done += step) {
        size_t within = (offset + done) % MEMORY_PAGE_SIZE;
        step = MIN(size - done, MEMORY_PAGE_SIZE - within);
        const struct page_slot *slot = find(file, (offset + done) / MEMORY_PAGE_SIZE);
        memcpy((uint8_t *)data + done, page_data(slot ? slot->current : NULL) + within, step);
    }
}

void memory_file_write(struct memory_file *file, const void *data, size_t size, uint64_t offset)
{
    for (size_t done = 0, step; done < size; done += step) {
        const uint8_t *source = (const uint8_t *)data + done;
        size_t within = (offset + done) % MEMORY_PAGE_SIZE;
        step = MIN(size - done, MEMORY_PAGE_SIZE - within);
        struct page_slot *slot = find_or_add(file, (offset + done) / MEMORY_PAGE_SIZE);
        struct page *page = page_new(step == MEMORY_PAGE_SIZE ? source : page_data(slot->current));
        if (step < MEMORY_PAGE_SIZE)
            memcpy(page->data + within, source, step);
        replace(file, slot, page);
        file->size = MAX(file->size, offset + done + step);
    }
}

void memory_file_punch(struct memory_file *file, uint64_t offset, uint64_t size)
{
    size_t end = seek(file, end_index(offset, size));
    for (size_t at = seek(file, offset / MEMORY_PAGE_SIZE); at < end; at++) {
        struct page_slot *slot = &file->slots[at];
        if (slot->current == NULL)
            continue;
        uint64_t start = slot->index * MEMORY_PAGE_SIZE;
        uint64_t from = MAX(offset, start) - start;
        uint64_t to = MIN(offset + size - start, MEMORY_PAGE_SIZE);
        struct page *page = NULL;
        if (to - from < MEMORY_PAGE_SIZE) {
            page = page_new(slot->current->data);
            memset(page->data + from, 0, to - from);
        }
        replace(file, slot, page);
    }
}

void memory_file_allocate(struct memory_file *file, uint64_t offset, uint64_t size)
{
    for (uint64_t index = offset / MEMORY_PAGE_SIZE; index < end_index(offset, size); index++) {
        struct page_slot *slot = find_or_add(file, index);
        if (slot->current == NULL)
            replace(file, slot, page_share(&zero_page));
    }
    file->size = MAX(file->size, offset + size);
}

void memory_file_resize(struct memory_file *file, uint64_t size)
{
    if (size < file->size)
        memory_file_punch(file, size, UINT64_MAX - size);
    file->size = size;
}

uint64_t memory_file_next_page(const struct memory_file *file, uint64_t index)
{
    for (size_t at = seek(file, index); at < file->count; at++)
        if (file->slots[at].current != NULL)
            return file->slots[at].index;
    return UINT64_MAX;
}

uint64_t memory_file_holes(const struct memory_file *file, uint64_t offset, uint64_t size)
{
    uint64_t holes = end_index(offset, size) - offset / MEMORY_PAGE_SIZE;
    size_t end = seek(file, end_index(offset, size));
    for (size_t at = seek(file, offset / MEMORY_PAGE_SIZE); at < end; at++)
        holes -= file->slots[at].current != NULL;
    return holes;
}

void memory_file_sync(struct memory_file *file, uint64_t offset, uint64_t size)
{
    bool whole = size == UINT64_MAX;
    file->durable_size = whole ? file->size : MAX(file->durable_size, offset + size);
    if (!file->dirty)
        return;
    size_t end = seek(file, end_index(offset, size));
    for (size_t at = seek(file, offset / MEMORY_PAGE_SIZE); at < end; at++) {
        struct page_slot *slot = &file->slots[at];
        if (slot->abandoned)
            continue;
        page_set(&slot->durable, page_share(slot->current));
        page_set(&slot->between, NULL);
    }
    file->dirty = !whole;
}

void memory_file_fail_sync(struct memory_file *file)
{
    for (size_t at = 0; at < file->count; at++)
        file->slots[at].abandoned = file->slots[at].current != file->slots[at].durable;
}

static struct page *pick_version(const struct page_slot *slot, struct random *random,
                                 unsigned keep_percent)
{
    if (random_percent(random, keep_percent))
        return slot->current;
    bool earlier = keep_percent > 0 && slot->between != NULL && random_percent(random, 50);
    return earlier ? slot->between : slot->durable;
}

static struct page *surviving_page(const struct page_slot *slot, struct random *random,
                                   unsigned keep_percent)
{
    if (keep_percent % 100 == 0 || random_percent(random, 50))
        return page_share(pick_version(slot, random, keep_percent));
    struct page *torn = page_new(zero_page.data);
    for (size_t at = 0; at < MEMORY_PAGE_SIZE; at += MEMORY_SECTOR_SIZE)
        memcpy(torn->data + at, page_data(pick_version(slot, random, keep_percent)) + at,
               MEMORY_SECTOR_SIZE);
    return torn;
}

void memory_file_lose_power(struct memory_file *file, struct random *random, unsigned keep_percent)
{
    for (size_t at = 0; at < file->count; at++) {
        struct page_slot *slot = &file->slots[at];
        if (slot->current != slot->durable || slot->between != NULL)
            replace(file, slot, surviving_page(slot, random, keep_percent));
    }
    if (!random_percent(random, keep_percent))
        file->size = file->durable_size;
    memory_file_punch(file, file->size, UINT64_MAX - file->size);
    memory_file_sync(file, 0, UINT64_MAX);
}

bool memory_file_rot(struct memory_file *file, uint64_t offset)
{
    struct page_slot *slot = find(file, offset / MEMORY_PAGE_SIZE);
    if (slot == NULL || slot->current == NULL)
        return false;
    struct page *page = page_new(slot->current->data);
    page->data[offset % MEMORY_PAGE_SIZE] ^= 0x10;
    if (slot->current == slot->durable)
        page_set(&slot->durable, page_share(page));
    page_set(&slot->current, page);
    return true;
}

/* NOLINTEND(clang-analyzer-unix.Malloc) */
