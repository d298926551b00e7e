/* Reads all of a stopped copy, and names what is damaged. */
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "cmd/common/folder.h"
#include "cmd/common/layout.h"
#include "cmd/replicactl/ctl.h"
#include "cmd/replicactl/offline.h"
#include "fs/posix.h"
#include "resync/integrity/report.h"

#define READ_BLOCKS 256
#define PROBLEMS_LISTED 1000
#define PROGRESS_BYTES (256 * MIB)

struct check_survey {
    struct view *view;
    json_t *problems; /* each has a "kind" and a "text" */
    uint64_t problem_count, files, bytes;
    bool needs_rebuild; /* some damage is not in file data */
    int failure;        /* something other than damage stopped a read */
    uint8_t *blocks;
};

/* Takes over `place`, which is NULL for a problem of no one file. */
static void add_problem(struct check_survey *survey, const char *kind, json_t *place,
                        const char *text)
{
    struct error words;
    if (place != NULL) {
        struct error where;
        report_describe(place, &where);
        error_set(&words, 0, "%s: %s", where.text, text);
    } else {
        error_set(&words, 0, "%s", text);
        place = json_object();
    }
    json_object_set_new(place, "kind", json_string(kind));
    json_object_set_new(place, "text", report_words(words.text));
    survey->needs_rebuild |= strcmp(kind, "data") != 0;
    if (survey->problem_count++ < PROBLEMS_LISTED)
        json_array_append(survey->problems, place);
    json_decref(place);
}

static json_t *place_of(struct check_survey *survey, file_id file)
{
    return survey->view != NULL ? report_place_in(survey->view, (struct miss){.file = file})
                                : report_place((struct miss){.file = file}, (struct bytes){0});
}

static void namespace_problem(void *survey, file_id file, const char *text)
{
    add_problem(survey, "namespace", place_of(survey, file), text);
}

static void digest_problem(void *survey, file_id file)
{
    add_problem(survey, "digest", place_of(survey, file), "its digests do not match its checksums");
}

static int check_space(struct check_survey *survey, struct store *store)
{
    struct pool_audit audit;
    struct error text;
    int result = store_audit(store, &audit);
    error_set(&text, 0,
              "the pool's accounts are wrong: %llu blocks are leaked, %llu used twice, and %llu in "
              "use count as free",
              (unsigned long long)audit.leaked, (unsigned long long)audit.used_twice,
              (unsigned long long)audit.counted_free);
    if (result == 0 && audit.leaked + audit.used_twice + audit.counted_free > 0)
        add_problem(survey, "space", NULL, text.text);
    if (result == 0 && audit.wrong_promises)
        add_problem(survey, "space", NULL, "the space that fallocate has promised does not add up");
    return result;
}

static void data_problem(struct check_survey *survey, struct miss damaged)
{
    if (damaged.count > 0)
        add_problem(survey, "data", report_place_in(survey->view, damaged),
                    "damaged or unreadable");
}

static void check_file(void *context, file_id file)
{
    struct check_survey *survey = context;
    struct miss damaged = {.file = file}, miss = {0};
    uint64_t block = 0, end;
    int result;
    survey->files++;
    while ((result = view_find(survey->view, file, block, FILE_BLOCKS_MAX, true, &block)) == 0 &&
           block < FILE_BLOCKS_MAX) {
        /* Damage comes in runs, and each read stops at the first bad block. */
        bool in_run = damaged.count > 0 && damaged.block + damaged.count == block;
        end = MIN(block + (in_run ? 1 : READ_BLOCKS), FILE_BLOCKS_MAX);
        result = view_find(survey->view, file, block, end, false, &end);
        if (result == 0)
            result = view_read(survey->view, file, block, end - block, survey->blocks,
                               READ_BLOCKING, &miss);
        if (result == -EBADMSG) {
            if (!in_run) {
                data_problem(survey, damaged);
                damaged = (struct miss){file, miss.block, 0};
            }
            damaged.count++;
            end = miss.block + 1;
        } else if (result != 0) {
            break;
        }
        survey->bytes += (end - block) * FS_BLOCK_SIZE;
        if (survey->bytes % PROGRESS_BYTES < (end - block) * FS_BLOCK_SIZE)
            ctl_progress("read %" PRIu64 " MiB in %" PRIu64 " files", survey->bytes / MIB,
                         survey->files);
        block = end;
    }
    data_problem(survey, damaged);
    if (result != 0 && result != -EIO)
        survey->failure = result;
}

static struct path folder_of(const char *name)
{
    return path_of("%s/" FOLDER_COPIES "/%s", ctl_state, name);
}

static int forget_cached(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)walk;
    int descriptor = type == FTW_F && S_ISREG(status->st_mode) ? open(path, O_RDONLY) : -1;
    if (descriptor >= 0) {
        (void)posix_fadvise(descriptor, 0, 0, POSIX_FADV_DONTNEED);
        close(descriptor);
    }
    return 0;
}

static void check_copy(struct check_survey *survey, const char *name,
                       const struct inspection *inspection)
{
    /* A good page in memory must not hide a bad block on the disk. */
    (void)nftw(folder_of(name).text, forget_cached, 8, 0);
    survey->view = inspection->view;
    if (inspection->log_damage.text[0] != '\0')
        add_problem(survey, "log", NULL, inspection->log_damage.text);
    survey->blocks = xmalloc((size_t)READ_BLOCKS * FS_BLOCK_SIZE);
    int result = 0;
    if (survey->view != NULL)
        result = posix_check(survey->view,
                             &(struct posix_checker){survey, namespace_problem, check_file});
    if (result == 0)
        result = store_check(inspection->store, digest_problem, survey);
    if (result == 0)
        result = check_space(survey, inspection->store);
    if (result != 0)
        add_problem(survey, "database", NULL,
                    "the database " COPY_ROWS " is damaged: a row fails its checksum or cannot be "
                    "read, so the check is not complete");
    free(survey->blocks);
    ctl_progress_end();
}

static void advise(const struct check_survey *survey, const char *name, struct error *action)
{
    if (survey->needs_rebuild)
        error_set(action, 0,
                  "start the daemon, and rebuild this copy from its peer with `replicactl resync "
                  "%s --full`; without a peer, save what can be read with `replicactl export %s "
                  "DIR`",
                  name, name);
    else
        error_set(action, 0,
                  "start the daemon, and repair the blocks from the peer with `replicactl verify "
                  "%s --deep`; without a peer, restore those files from a backup",
                  name);
}

static void print(const struct check_survey *survey, const char *name, const char *note, bool json)
{
    struct error action;
    advise(survey, name, &action);
    bool ok = survey->problem_count == 0;
    if (json) {
        json_t *report =
            json_pack("{ss sb sO ss? ss?}", "name", name, "ok", ok, "problems", survey->problems,
                      "action", ok ? NULL : action.text, "note", note);
        report_set_number(report, "problem_count", survey->problem_count);
        report_set_number(report, "files", survey->files);
        report_set_number(report, "bytes_read", survey->bytes);
        ctl_print_json(report);
        json_decref(report);
        return;
    }
    size_t listed = json_array_size(survey->problems);
    for (size_t i = 0; i < listed; i++)
        ctl_print(stdout, "%s",
                  json_string_value(json_object_get(json_array_get(survey->problems, i), "text")));
    if (survey->problem_count > listed)
        ctl_print(stdout, "and %" PRIu64 " more", survey->problem_count - listed);
    ctl_print(stdout, "%s is %s (files checked: %" PRIu64 ", bytes read: %" PRIu64 ")", name,
              ok ? "intact" : "damaged", survey->files, survey->bytes);
    if (note != NULL)
        ctl_print(stdout, "note: %s", note);
    if (!ok)
        ctl_print(stdout, "action: %s", action.text);
}

static const char *note_on(const struct inspection *inspection)
{
    if (inspection->view == NULL)
        return "a resync has not ended and there is no older copy, so there are no files to check";
    return inspection->partial ? "a resync has not ended; the files are those from before it"
                               : NULL;
}

/* Whether an error of offline_open says something about the copy. */
static bool is_damage(int result, const char *name)
{
    if (result == -ENOENT || result == -ENOTDIR)
        return access(folder_of(name).text, F_OK) == 0;
    return result == -EBADMSG || result == -EIO || result == -EUCLEAN;
}

int ctl_check(int argc, char **argv)
{
    bool json = false;
    const struct option_spec options[] = {{"json", .help = "print the result as JSON", .on = &json},
                                          {0}};
    struct usage usage = {.program = "replicactl check",
                          .summary = "Reads all of this node's copy, with the daemon stopped, and "
                                     "names what is damaged.\nIt changes nothing. The exit code is "
                                     "4 if it found damage.",
                          .examples = "  replicactl check vms\n",
                          .options = options};
    const char *name = ctl_parse_name(&usage, argc, argv);

    struct offline offline;
    struct error error;
    int result = offline_open(ctl_state, name, &offline, &error);
    if (result == -EBUSY)
        error_wrap(&error, result, "stop the daemon first, or use `replicactl verify %s --deep`",
                   name);
    if (result != 0 && !is_damage(result, name))
        return ctl_fail(result, &error);

    struct check_survey survey = {.problems = json_array()};
    const char *note = NULL;
    if (result != 0) {
        add_problem(&survey, "copy", NULL, error.text);
    } else {
        check_copy(&survey, name, &offline.inspection);
        note = note_on(&offline.inspection);
        offline_close(&offline);
    }
    if (survey.failure == 0)
        print(&survey, name, note, json);
    json_decref(survey.problems);
    if (survey.failure != 0)
        return ctl_fail(error_system(&error, survey.failure, "cannot read %s", name), &error);
    return survey.problem_count == 0 ? EXIT_DONE : EXIT_DAMAGE;
}
