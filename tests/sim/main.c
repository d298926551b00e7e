/* Runs seeds in worker processes, so that a broken promise or an assertion costs only its seed. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "tests/sim/sim.h"

#define WORKERS_MAX 64
#define RUN_SECONDS_MAX 300

static const char usage[] =
    "Usage: sim [OPTION...]\n"
    "  --first N        the first seed (default 1)\n"
    "  --seeds N        how many seeds (default 1)\n"
    "  --scenario NAME  run that script in place of random faults; \"all\" runs each\n"
    "  --jobs N         worker processes (default 1)\n"
    "  --failures N     stop after so many failed seeds (default 10)\n"
    "  --coverage       print what was reached, and fail if something never was\n"
    "  --verbose        tell the story of each run\n";

struct options {
    uint64_t first, seeds, jobs, failures;
    const char *scenario;
    bool coverage;
};

/* Shared with the workers. */
struct board {
    _Atomic uint64_t next_seed, passed;
    struct {
        uint64_t seed;
        uint64_t coverage[COVERAGES];
    } workers[WORKERS_MAX];
};

static void log_line(const char *line)
{
    story("log", "%s", line);
}

static pid_t start_worker(struct board *board, unsigned index, const struct scenario *scenario,
                          uint64_t end_seed)
{
    fflush(stdout);
    pid_t pid = fork();
    ASSERT(pid >= 0);
    if (pid > 0)
        return pid;
    story_coverage = board->workers[index].coverage;
    for (uint64_t seed; (seed = board->next_seed++) < end_seed; board->passed++) {
        board->workers[index].seed = seed;
        alarm(RUN_SECONDS_MAX);
        struct sim *sim = sim_new(seed);
        scenario->script(sim);
        sim_converge(sim);
        sim_free(sim);
    }
    exit(EXIT_SUCCESS);
}

/* Returns how many seeds failed. */
static uint64_t run_seeds(struct board *board, const struct options *options,
                          const struct scenario *scenario)
{
    uint64_t end_seed = options->first + options->seeds;
    uint64_t failed = 0;
    pid_t pids[WORKERS_MAX] = {0};
    board->next_seed = options->first;
    for (unsigned index = 0; index < options->jobs; index++)
        pids[index] = start_worker(board, index, scenario, end_seed);

    int status;
    for (pid_t pid; (pid = wait(&status)) > 0;) {
        if (status == 0)
            continue;
        unsigned index = 0;
        while (pids[index] != pid)
            index++;
        printf("FAILED%s%s: sim --scenario %s --first %" PRIu64 " --verbose\n",
               WIFSIGNALED(status) ? ", " : "",
               WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "", scenario->name,
               board->workers[index].seed);
        if (++failed >= options->failures)
            board->next_seed = end_seed;
        pids[index] = start_worker(board, index, scenario, end_seed);
    }
    return failed;
}

/* Returns how many situations were never reached. */
static uint64_t report_coverage(const struct board *board)
{
    static const char *const texts[] = {
#define X(name, text) text,
        COVERAGE(X)
#undef X
    };
    uint64_t missed = 0;
    for (enum coverage coverage = 0; coverage < COVERAGES; coverage++) {
        uint64_t count = 0;
        for (unsigned index = 0; index < WORKERS_MAX; index++)
            count += board->workers[index].coverage[coverage];
        printf("%12" PRIu64 "  %s%s\n", count, texts[coverage],
               count == 0 ? ": NEVER REACHED" : "");
        missed += count == 0;
    }
    return missed;
}

static bool parse_count(const char *text, uint64_t max, uint64_t *count)
{
    char *end;
    *count = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && *end == '\0' && *count >= 1 && *count <= max;
}

static bool parse_options(int argc, char **argv, struct options *options)
{
    static const struct option known[] = {
        {"first", required_argument, NULL, 'f'},    {"seeds", required_argument, NULL, 'n'},
        {"scenario", required_argument, NULL, 's'}, {"jobs", required_argument, NULL, 'j'},
        {"failures", required_argument, NULL, 'x'}, {"coverage", no_argument, NULL, 'c'},
        {"verbose", no_argument, NULL, 'v'},        {0},
    };
    bool valid = true;
    for (int option; valid && (option = getopt_long(argc, argv, "", known, NULL)) != -1;) {
        if (option == 'f' || option == 'n')
            valid = parse_count(optarg, NEVER, option == 'f' ? &options->first : &options->seeds);
        else if (option == 'j')
            valid = parse_count(optarg, WORKERS_MAX, &options->jobs);
        else if (option == 'x')
            valid = parse_count(optarg, NEVER, &options->failures);
        else if (option == 's')
            options->scenario = optarg;
        else if (option == 'c')
            options->coverage = true;
        else if (option == 'v')
            story_is_told = true;
        else
            valid = false;
    }
    return valid && optind == argc;
}

int main(int argc, char **argv)
{
    struct options options = {1, 1, 1, 10, .scenario = "random"};
    if (!parse_options(argc, argv, &options)) {
        fputs(usage, stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    log_set_sink(log_line);
    mallopt(M_TRIM_THRESHOLD, 256 * MIB); /* or each seed faults its heap in again */
    struct board *board =
        mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    ASSERT(board != MAP_FAILED);

    uint64_t failed = 0;
    bool found = false;
    for (const struct scenario *scenario = scenarios; scenario->name != NULL; scenario++) {
        if (strcmp(options.scenario, "all") == 0 || strcmp(options.scenario, scenario->name) == 0) {
            failed += run_seeds(board, &options, scenario);
            found = true;
        }
    }
    if (!found) {
        fprintf(stderr, "sim: there is no scenario \"%s\"\n", options.scenario);
        return 2;
    }
    if (options.coverage)
        failed += report_coverage(board);
    printf("simulator: %" PRIu64 " passed, %" PRIu64 " failed\n", (uint64_t)board->passed, failed);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
