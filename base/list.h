/* An intrusive, circular, doubly linked list. The head and the links have the same type. */
#pragma once

#include "base/util.h"

struct list {
    struct list *next, *prev;
};

static inline void list_init(struct list *list)
{
    list->next = list->prev = list;
}

static inline bool list_empty(const struct list *list)
{
    return list->next == list;
}

static inline void list_append(struct list *list, struct list *link)
{
    link->prev = list->prev;
    link->next = list;
    list->prev->next = link;
    list->prev = link;
}

/* Leaves the link as an empty list, so removing it again is harmless. */
static inline void list_remove(struct list *link)
{
    link->prev->next = link->next;
    link->next->prev = link->prev;
    list_init(link);
}

/* Unlinks and returns the first link of a list that is not empty. */
static inline struct list *list_shift(struct list *list)
{
    struct list *link = list->next;
    list->next = link->next;
    link->next->prev = list;
    list_init(link);
    return link;
}

/* Moves all of `from` to the end of `list`. */
static inline void list_splice(struct list *list, struct list *from)
{
    while (!list_empty(from))
        list_append(list, list_shift(from));
}

/* The body may remove `link`, and no other. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `link` is a name to declare */
#define list_each(link, head)                                                         \
    for (struct list *link = (head)->next, *link##_next = link->next; link != (head); \
         link = link##_next, link##_next = link->next)
/* NOLINTEND(bugprone-macro-parentheses) */
