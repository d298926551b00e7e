#include "cmd/replicactl/screen.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

/* The alternate screen, no cursor, and no wrapping; and back. */
#define ENTER "\033[?1049h\033[?25l\033[?7l"
#define LEAVE "\033[0m\033[?7h\033[?25h\033[?1049l"

static struct termios original;
static bool has_keyboard;

static void set_mode(const char *sequence, const struct termios *modes)
{
    if (has_keyboard)
        tcsetattr(STDIN_FILENO, TCSANOW, modes);
    while (write(STDOUT_FILENO, sequence, strlen(sequence)) < 0 && errno == EINTR)
        continue;
}

static void enter(void)
{
    struct termios modes = original;
    modes.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
    modes.c_cc[VMIN] = 1;
    modes.c_cc[VTIME] = 0;
    set_mode(ENTER, &modes);
}

static void leave(void)
{
    set_mode(LEAVE, &original);
}

/* Lets the signal do what it would have done. Only after SIGTSTP does that return. */
static void on_signal(int number)
{
    int saved_errno = errno;
    struct sigaction ours;
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, number);
    leave();
    sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, &ours);
    sigprocmask(SIG_UNBLOCK, &only, NULL);
    raise(number);
    sigaction(number, &ours, NULL);
    enter();
    errno = saved_errno;
}

/* It only has to interrupt screen_wait. */
static void on_resize(int number)
{
    (void)number;
}

bool screen_available(void)
{
    const char *kind = getenv("TERM");
    return isatty(STDOUT_FILENO) && kind != NULL && *kind != '\0' && strcmp(kind, "dumb") != 0;
}

void screen_open(void)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGABRT};
    has_keyboard = tcgetattr(STDIN_FILENO, &original) == 0;
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
        sigaction(signals[i], &action, NULL);
    action.sa_handler = on_resize;
    sigaction(SIGWINCH, &action, NULL);
    atexit(leave);
    enter();
}

struct screen_size screen_size(void)
{
    struct winsize size;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_row == 0 || size.ws_col == 0)
        return (struct screen_size){24, 80};
    return (struct screen_size){size.ws_row, size.ws_col};
}

/* Goes by single bytes, so that the sequence of an arrow or page key may come in pieces. */
static enum screen_key decode(char byte)
{
    static char last;
    bool in_sequence = last == '[' || last == 'O';
    last = byte;
    if (byte == 'q' || (byte == 'Q' && !in_sequence))
        return KEY_QUIT;
    if (byte == 'k' || (in_sequence && byte == 'A'))
        return KEY_UP;
    if (byte == 'j' || (in_sequence && byte == 'B'))
        return KEY_DOWN;
    if (byte == 'b' || (in_sequence && byte == '5'))
        return KEY_PAGE_UP;
    if (byte == ' ' || (in_sequence && byte == '6'))
        return KEY_PAGE_DOWN;
    return KEY_NONE;
}

enum screen_key screen_wait(int timeout_ms)
{
    struct pollfd keyboard = {.fd = has_keyboard ? STDIN_FILENO : -1, .events = POLLIN};
    char byte;
    if (poll(&keyboard, 1, timeout_ms) <= 0)
        return KEY_NONE;
    return read(STDIN_FILENO, &byte, 1) == 1 ? decode(byte) : KEY_QUIT;
}
