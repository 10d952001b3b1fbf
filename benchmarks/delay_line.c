/* A switch that delays packets, for kernels without netem.
 *
 *     delay_line SECONDS BYTES_A_SECOND LOSS DEVICE...
 *
 * Each DEVICE is the descriptor of a host's tun device, and host i has an address that ends in
 * i + 1. A packet is dropped with the chance LOSS. Otherwise it arrives SECONDS later, and no
 * faster than the receiver's link allows. The program ends with its standard input. */
#define _GNU_SOURCE
#include <poll.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { MOST_HOSTS = 64, MTU = 1500, LAST_BYTE_OF_DESTINATION = 19 };
/* A receiver's queue holds so many seconds of traffic, and so many bytes may come at once. */
static const double QUEUE = 0.2, BURST = 32768;

struct packet {
    struct packet *next;
    double due;
    ssize_t length;
    unsigned char data[MTU];
};

static struct host {
    struct packet *first, *last;
    double free_at;
} hosts[MOST_HOSTS];
static struct pollfd devices[MOST_HOSTS + 1];
static double delay, rate, loss;
static int count;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Returns whether the packet has joined its receiver's queue. */
static int enqueue(struct packet *packet) {
    int to = packet->data[LAST_BYTE_OF_DESTINATION] - 1;
    if (packet->data[0] >> 4 != 4 || to < 0 || to >= count || drand48() < loss) return 0;
    struct host *host = &hosts[to];
    double arrival = now() + delay;
    if (host->free_at > arrival + QUEUE) return 0;
    if (host->free_at < arrival - BURST / rate) host->free_at = arrival - BURST / rate;
    host->free_at += packet->length / rate;
    packet->due = host->free_at > arrival ? host->free_at : arrival;
    packet->next = NULL;
    *(host->first ? &host->last->next : &host->first) = packet;
    host->last = packet;
    return 1;
}

/* Returns when the next packet is due. */
static double deliver(void) {
    double time = now(), next = time + 1;
    for (int i = 0; i < count; i++) {
        struct packet *packet;
        while ((packet = hosts[i].first) && packet->due <= time) {
            if (write(devices[i].fd, packet->data, packet->length) < 0) { /* It is lost. */ }
            hosts[i].first = packet->next;
            free(packet);
        }
        if (packet && packet->due < next) next = packet->due;
    }
    return next;
}

int main(int argc, char **argv) {
    if ((count = argc - 4) < 1 || count > MOST_HOSTS) return 2;
    delay = atof(argv[1]), rate = atof(argv[2]), loss = atof(argv[3]);
    for (int i = 0; i <= count; i++)
        devices[i] = (struct pollfd){i < count ? atoi(argv[4 + i]) : STDIN_FILENO, POLLIN, 0};
    struct packet *packet = malloc(sizeof *packet);
    while (!devices[count].revents) {
        /* Waking up for each packet would take the processor from the ranks. */
        double wait = deliver() - now();
        struct timespec timeout = {0, wait > 0.9 ? 9e8 : wait > 5e-4 ? 1e9 * wait : 5e5};
        ppoll(devices, count + 1, &timeout, NULL);
        for (int i = 0; i < count; i++)
            while (devices[i].revents && (packet->length = read(devices[i].fd, packet->data, MTU)) > 0)
                if (enqueue(packet)) packet = malloc(sizeof *packet);
    }
}
