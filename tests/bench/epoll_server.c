/* epoll_server PORT: the least that a server can do. It answers each read with the same 16 registers. */

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

static int watch(int poller, int socket) {
    struct epoll_event event = {.events = EPOLLIN, .data.fd = socket};
    return epoll_ctl(poller, EPOLL_CTL_ADD, socket, &event);
}

int main(int count, char **arguments) {
    if (count != 2) return 2;
    static const unsigned char reply[9 + 32] = {0, 1, 0, 0, 0, 35, 1, 4, 32};
    struct sockaddr_in address = {AF_INET, htons(atoi(arguments[1])), {htonl(INADDR_LOOPBACK)}};
    int listener = socket(AF_INET, SOCK_STREAM, 0), poller = epoll_create1(0), on = 1;
    setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 1024)) return 1;
    if (watch(poller, listener)) return 1;
    for (;;) {
        struct epoll_event events[1024];
        int ready = epoll_wait(poller, events, 1024, -1);
        for (int index = 0; index < ready; index++) {
            int socket = events[index].data.fd;
            char request[260];
            if (socket == listener) {
                watch(poller, accept(listener, NULL, NULL));
            } else if (recv(socket, request, sizeof request, 0) <= 0 ||
                       send(socket, reply, sizeof reply, MSG_NOSIGNAL) < 0) {
                close(socket);
            }
        }
    }
}
