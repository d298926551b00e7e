#include "fs/posix/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#define HEADER_SIZE sizeof(struct posix_acl_xattr_header)
#define RULE_SIZE sizeof(struct posix_acl_xattr_entry)
#define ALL_ACCESS (ACL_READ | ACL_WRITE | ACL_EXECUTE)
#define BASE_TAGS (ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER)
#define NAMED_TAGS (ACL_USER | ACL_GROUP)

struct rule {
    unsigned tag, access;
    uint32_t id;
};

static size_t rule_count(struct bytes acl)
{
    return (acl.size - HEADER_SIZE) / RULE_SIZE;
}

static struct rule rule_at(struct bytes acl, size_t index)
{
    struct posix_acl_xattr_entry entry;
    memcpy(&entry, acl.data + HEADER_SIZE + index * RULE_SIZE, RULE_SIZE);
    return (struct rule){le16toh(entry.e_tag), le16toh(entry.e_perm), le32toh(entry.e_id)};
}

bool acl_is_empty(struct bytes acl)
{
    return acl.size == 0 || acl.size == HEADER_SIZE;
}

bool acl_is_valid(struct bytes acl)
{
    struct posix_acl_xattr_header header;
    if (acl.size < HEADER_SIZE || (acl.size - HEADER_SIZE) % RULE_SIZE != 0)
        return false;
    memcpy(&header, acl.data, HEADER_SIZE);
    if (le32toh(header.a_version) != POSIX_ACL_XATTR_VERSION)
        return false;

    /* Tags are single bits that rise in the required order, and only named rules repeat. */
    unsigned seen = 0, previous = 0;
    for (size_t i = 0; i < rule_count(acl); i++) {
        struct rule rule = rule_at(acl, i);
        if (rule.tag == 0 || rule.tag > ACL_OTHER || !powerof2(rule.tag) ||
            rule.access > ALL_ACCESS)
            return false;
        if (rule.tag < previous || (rule.tag == previous && !(rule.tag & NAMED_TAGS)))
            return false;
        previous = rule.tag;
        seen |= rule.tag;
    }
    return (seen & BASE_TAGS) == BASE_TAGS && (!(seen & NAMED_TAGS) || (seen & ACL_MASK));
}

bool acl_is_extended(struct bytes acl)
{
    return rule_count(acl) > 3;
}

/* The rule that the mode's owner (0), group (1) or other (2) bits mirror. The last rule but one is
 * the mask if there is one, and else the owning group. */
static size_t mirrored_rule(struct bytes acl, unsigned class)
{
    return class == 0 ? 0 : rule_count(acl) - 3 + class;
}

uint32_t acl_mode(struct bytes acl)
{
    uint32_t mode = 0;
    for (unsigned class = 0; class < 3; class ++)
        mode = mode << 3 | rule_at(acl, mirrored_rule(acl, class)).access;
    return mode;
}

void acl_set_mode(struct buffer *acl, uint32_t mode)
{
    for (unsigned class = 0; class < 3; class ++) {
        uint16_t access = htole16(mode >> (6 - 3 * class) & ALL_ACCESS);
        uint8_t *rule =
            acl->data + HEADER_SIZE + mirrored_rule(buffer_bytes(acl), class) * RULE_SIZE;
        memcpy(rule + offsetof(struct posix_acl_xattr_entry, e_perm), &access, sizeof(access));
    }
}

bool caller_in_group(const struct fs_caller *caller, uint32_t gid)
{
    for (uint32_t i = 0; i < MIN(caller->group_count, FS_GROUPS_MAX); i++) {
        if (caller->groups[i] == gid)
            return true;
    }
    return caller->gid == gid;
}

bool acl_allows(struct bytes acl, uint32_t file_gid, const struct fs_caller *caller, unsigned want)
{
    unsigned mask = rule_at(acl, mirrored_rule(acl, 1)).access;
    bool in_a_group = false;
    for (size_t i = 0; i < rule_count(acl); i++) {
        struct rule rule = rule_at(acl, i);
        bool grants = (rule.access & mask & want) == want;
        if (rule.tag == ACL_USER && rule.id == caller->uid)
            return grants;
        if ((rule.tag == ACL_GROUP_OBJ && caller_in_group(caller, file_gid)) ||
            (rule.tag == ACL_GROUP && caller_in_group(caller, rule.id))) {
            if (grants)
                return true;
            in_a_group = true;
        }
    }
    return !in_a_group && (rule_at(acl, mirrored_rule(acl, 2)).access & want) == want;
}
