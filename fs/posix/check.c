/* Holds the rows of the namespace against each other. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/posix/entry.h"
#include "fs/posix/sharing/audit.h"

/* What a file's inode says, and what the other rows add up to. */
struct account {
    file_id file;
    uint32_t type, nlink, xattr_count;
    uint32_t entries, subfolders, xattrs;
    bool has_target, is_orphan;
};

struct audit {
    struct view *view;
    const struct posix_checker *checker;
    struct buffer accounts; /* by FileId */
    file_id workshop;
};

PRINTF_LIKE(3) static void complain(struct audit *audit, file_id file, const char *format, ...)
{
    char text[ERROR_TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    audit->checker->problem(audit->checker->context, file, text);
}

static size_t account_count(const struct audit *audit)
{
    return audit->accounts.size / sizeof(struct account);
}

static int compare_accounts(const void *left, const void *right)
{
    file_id one = ((const struct account *)left)->file;
    file_id other = ((const struct account *)right)->file;
    return (one > other) - (one < other);
}

static struct account *find_account(struct audit *audit, file_id file)
{
    if (account_count(audit) == 0)
        return NULL;
    return bsearch(&(struct account){.file = file}, audit->accounts.data, account_count(audit),
                   sizeof(struct account), compare_accounts);
}

static void audit_inode(struct audit *audit, file_id file)
{
    struct inode inode;
    if (inode_get(audit->view, file, &inode) != 0) {
        complain(audit, file, "its attributes are malformed");
        return;
    }
    struct account account = {.file = file,
                              .type = inode.attr.mode & S_IFMT,
                              .nlink = inode.attr.nlink,
                              .xattr_count = inode.xattr_count};
    put_raw(&audit->accounts, &account, sizeof(account));

    bool within;
    if (S_ISDIR(account.type) && account.nlink > 0 &&
        folder_is_within(audit->view, file, FS_ROOT, &within) != 0)
        complain(audit, file, "the folder cannot be reached from the root");
    /* Layers are left to sharing_audit. */
    bool plain = inode.layer == 0 && !layer_is_known(audit->view, file);
    uint64_t end = S_ISREG(account.type) ? howmany(inode.attr.size, FS_BLOCK_SIZE) : 0, found;
    if (view_find(audit->view, inode_layer(&inode), end, FILE_BLOCKS_MAX, true, &found) == 0 &&
        found < FILE_BLOCKS_MAX)
        complain(audit, file, "it has data past its end, at byte %" PRIu64, found * FS_BLOCK_SIZE);
    if (S_ISREG(account.type) && plain)
        audit->checker->file(audit->checker->context, file);
}

static void audit_name(struct audit *audit, file_id dir, struct bytes name)
{
    char text[FS_NAME_MAX + 1] = "";
    memcpy(text, name.data, MIN(name.size, FS_NAME_MAX));
    struct dir_entry named, listed;
    struct row_key key;
    struct row row;
    if (strlen(text) != name.size || name_check(text) != 0 ||
        entry_get(audit->view, dir, text, &named) != 0) {
        complain(audit, dir, "its entry '%s' is malformed", text);
        return;
    }
    row.key = key_of_pair(&key, TABLE_COOKIE, dir, named.cookie);
    if (view_get(audit->view, row.key, &row.value) != 0 || entry_of_row(row, &listed) != 0 ||
        strcmp(listed.name, text) != 0)
        complain(audit, dir, "its entry '%s' is missing from its listing", text);
}

static void audit_listed(struct audit *audit, struct account *dir, struct row row)
{
    struct dir_entry listed, named;
    if (entry_of_row(row, &listed) != 0) {
        complain(audit, dir->file, "an entry of its listing is malformed");
        return;
    }
    if (entry_get(audit->view, dir->file, listed.name, &named) != 0 || named.file != listed.file ||
        named.cookie != listed.cookie || named.type != listed.type)
        complain(audit, dir->file, "it lists '%s', which cannot be looked up", listed.name);
    struct account *target = find_account(audit, listed.file);
    if (target == NULL || target->type != listed.type) {
        complain(audit, dir->file, "its entry '%s' names %s", listed.name,
                 target == NULL ? "a file that does not exist" : "a file of another type");
        return;
    }
    target->entries++;
    dir->subfolders += S_ISDIR(listed.type);
    struct inode inode;
    if (S_ISDIR(listed.type) && inode_get(audit->view, listed.file, &inode) == 0 &&
        inode.parent != dir->file)
        complain(audit, listed.file, "its \"..\" is not the folder that holds it");
}

/* Inodes sort before the other rows that belong to a file. */
static void audit_row(struct audit *audit, struct row row)
{
    file_id file = posix_row_owner(row.key);
    uint8_t table = row.key.data[0];
    if (file == 0)
        return;
    if (table == TABLE_INODE) {
        audit_inode(audit, file);
        return;
    }
    struct account *account = find_account(audit, file);
    bool is_entry = table == TABLE_NAME || table == TABLE_COOKIE;
    if (account == NULL || (is_entry && !S_ISDIR(account->type))) {
        struct error what;
        posix_row_describe(row.key, &what);
        complain(audit, file, "there is no such %s, but its %s is left",
                 is_entry ? "folder" : "file", what.text);
    } else if (table == TABLE_NAME) {
        audit_name(audit, file, key_tail(row.key));
    } else if (table == TABLE_COOKIE) {
        audit_listed(audit, account, row);
    } else {
        account->xattrs += table == TABLE_XATTR;
        account->has_target |= table == TABLE_SYMLINK;
        account->is_orphan |= table == TABLE_ORPHAN;
    }
}

static void settle(struct audit *audit, const struct account *account)
{
    uint32_t links =
        account->entries + (account->file == FS_ROOT || account->file == audit->workshop);
    if (S_ISDIR(account->type) && links > 1)
        complain(audit, account->file, "the folder has %" PRIu32 " names", links);
    if (S_ISDIR(account->type) && links > 0)
        links = 2 + account->subfolders;
    if (links != account->nlink)
        complain(audit, account->file, "its link count is %" PRIu32 ", but it has %" PRIu32,
                 account->nlink, links);
    if (account->is_orphan != (account->nlink == 0))
        complain(audit, account->file, "%s",
                 account->is_orphan ? "it has a name, but is due to be freed"
                                    : "it has no name, but is not due to be freed");
    if (account->xattrs != account->xattr_count)
        complain(audit, account->file, "it counts %" PRIu32 " xattrs, but has %" PRIu32,
                 account->xattr_count, account->xattrs);
    if (account->has_target != S_ISLNK(account->type))
        complain(audit, account->file, "%s",
                 account->has_target ? "it has a target, but is no symbolic link"
                                     : "the symbolic link has no target");
}

int posix_check(struct view *view, const struct posix_checker *checker)
{
    struct audit audit = {.view = view, .checker = checker, .workshop = sharing_workshop(view)};
    struct scan scan = scan_from(view, (struct bytes){&(uint8_t){TABLE_NAMESPACE}, 1}, 0);
    while (scan_next(&scan))
        audit_row(&audit, scan.row);

    const struct account *accounts = (const struct account *)audit.accounts.data;
    size_t count = account_count(&audit);
    for (size_t i = 0; i < count && scan.result == 0; i++)
        settle(&audit, &accounts[i]);
    struct row_key key;
    struct bytes next;
    if (scan.result == 0 && (count == 0 || accounts[0].file != FS_ROOT))
        complain(&audit, 0, "the root folder is missing");
    else if (scan.result == 0 &&
             (view_get(view, key_of(&key, TABLE_COUNTER, COUNTER_FILE_ID), &next) != 0 ||
              next.size != sizeof(file_id) || load_be64(next.data) <= accounts[count - 1].file))
        complain(&audit, 0, "a FileId that is in use would be given out again");
    buffer_free(&audit.accounts);
    return scan.result != 0 ? scan.result : sharing_audit(view, checker);
}

void posix_row_describe(struct bytes key, struct error *words)
{
    static const char *const kinds[] = {
        [TABLE_COUNTER] = "counter",
        [TABLE_INODE] = "attributes",
        [TABLE_NAME] = "entry",
        [TABLE_COOKIE] = "listing",
        [TABLE_XATTR] = "xattr",
        [TABLE_SYMLINK] = "link target",
        [TABLE_ORPHAN] = "unlink mark",
        [TABLE_NOTE] = "lock or client record",
        [TABLE_ANSWERS] = "reply cache",
        [TABLE_CALL_SLOT] = "reply cache",
        [TABLE_CALL_BATCH] = "reply cache",
    };
    uint8_t table = key.size > 0 ? key.data[0] : 0;
    if (table >= TABLE_SHARING && table <= TABLE_COPIED)
        error_set(words, 0, "row of a snapshot or a clone");
    else if (table >= ARRAY_SIZE(kinds) || kinds[table] == NULL)
        error_set(words, 0, "row of an unknown kind");
    else if ((table == TABLE_NAME || table == TABLE_XATTR) && key.size > KEY_PREFIX_SIZE)
        error_set(words, 0, "%s '%.*s'", kinds[table], (int)key_tail(key).size,
                  (const char *)key_tail(key).data);
    else
        error_set(words, 0, "%s", kinds[table]);
}
