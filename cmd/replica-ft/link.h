/* An encrypted channel to the peer's replica-ft, for the main thread. Nothing here waits for the
 * network: news wakes ft_wait. */
#pragma once

#include "cmd/replica-ft/ft.h"
#include "cmd/replica-ft/messages.h"

#define FT_PORT 7410

struct ft_link;

/* Dials the directory's peer, at the port that this node listens on, and opens with that kind. */
struct ft_link *ft_link_dial(struct ft *ft, enum ft_kind kind, struct id shadow);
/* Takes NULL too. */
void ft_link_close(struct ft_link *link);
/* Does nothing unless the link is open. */
void ft_link_send(struct ft_link *link, struct ft_message message);
/* The message is valid until the next call. -EAGAIN: there is none yet. FT_NO gives -EBUSY. */
int ft_link_receive(struct ft_link *link, struct ft_message *message, struct error *error);
/* Dials, and waits for FT_YES. */
int ft_link_ask(struct ft *ft, enum ft_kind kind, struct id shadow, struct error *error);

/* Sets ft->listener. */
int ft_listen(struct ft *ft, struct error *error);
void ft_unlisten(struct ft *ft);
/* The latest caller that has sent something, or NULL. */
struct ft_link *ft_link_accept(struct ft *ft);
