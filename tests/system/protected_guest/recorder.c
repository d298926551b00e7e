/* Runs in the test guest. For each line on one TCP connection it appends a numbered record to its
 * disk, syncs it, and answers with the number. The number comes from memory, and the record before
 * it is read back from the disk, so a guest whose memory and disk have parted stops answering. A
 * second disk, with no file system, gets the same records. */
#include <fcntl.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define PORT 7000
#define RECORD_SIZE 512

static void require(int holds, const char *what)
{
    if (!holds) {
        printf("FAILED to %s\n", what);
        exit(1);
    }
}

static void fill(char *record, long number)
{
    memset(record, ' ', RECORD_SIZE);
    record[snprintf(record, RECORD_SIZE, "%ld", number)] = ' ';
    record[RECORD_SIZE - 1] = '\n';
}

static void append(int appending, int checking, long number)
{
    static _Alignas(4096) char record[RECORD_SIZE], found[RECORD_SIZE];
    fill(record, number - 1);
    require(number == 0 ||
                (pread(checking, found, RECORD_SIZE, (number - 1) * RECORD_SIZE) == RECORD_SIZE &&
                 memcmp(found, record, RECORD_SIZE) == 0),
            "read the last record back");
    fill(record, number);
    require(pwrite(appending, record, RECORD_SIZE, number * RECORD_SIZE) == RECORD_SIZE &&
                fsync(appending) == 0,
            "append");
}

/* Keeps the file system's own structures changing too. */
static void churn(long number)
{
    char name[32];
    snprintf(name, sizeof(name), "/mnt/folder%ld", number % 7);
    require(rmdir(name) == 0 || mkdir(name, 0755) == 0, "change a folder");
}

int main(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(PORT)};
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    require(bind(listener, (struct sockaddr *)&address, sizeof(address)) == 0 &&
                listen(listener, 1) == 0,
            "listen");
    int appending = open("/mnt/records", O_WRONLY | O_CREAT | O_APPEND, 0644);
    int checking = open("/mnt/records", O_RDONLY | O_DIRECT);
    int second = open("/dev/vdb", O_RDWR | O_DIRECT);
    long number = lseek(appending, 0, SEEK_END) / RECORD_SIZE;
    puts("listening");
    int client = accept(listener, NULL, NULL);
    FILE *requests = fdopen(client, "r");
    require(appending >= 0 && checking >= 0 && second >= 0 && requests != NULL, "start");

    char line[32];
    while (fgets(line, sizeof(line), requests) != NULL && strcmp(line, "stop\n") != 0) {
        append(appending, checking, number);
        append(second, second, number);
        churn(number);
        require(dprintf(client, "%ld\n", number++) > 0, "answer");
    }
    fclose(requests);
    return 0;
}
