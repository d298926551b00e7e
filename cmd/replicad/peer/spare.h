/* Restores redundancy: a peer that stays away is replaced by the spare. */
#pragma once

struct directory;

/* On the directory's thread, after its status has been read. */
void spare_consider(struct directory *directory);
