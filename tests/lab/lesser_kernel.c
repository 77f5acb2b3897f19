/* Preloaded, this makes the kernel look like an emulator or a sandbox that offers less. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

#ifdef FEW_OPTIONS
/* Only the options without which datagrams would go astray. */
int setsockopt(int fd, int level, int name, const void *value, socklen_t len) {
    int needed = level == SOL_SOCKET ? name == SO_REUSEADDR
               : level == IPPROTO_IP ? name == IP_MULTICAST_TTL || name == IP_ADD_MEMBERSHIP
               : level == IPPROTO_IPV6
                   && (name == IPV6_MULTICAST_HOPS || name == IPV6_JOIN_GROUP || name == IPV6_V6ONLY);
    if (needed) return REAL(setsockopt)(fd, level, name, value, len);
    errno = ENOPROTOOPT;
    return -1;
}

int getsockopt(int fd, int level, int name, void *value, socklen_t *len) {
    errno = ENOPROTOOPT;
    return -1;
}
#endif

#ifdef BAD_LENGTHS
/* Each entry of an error queue gets another wrong length, and every other one a wrong type too. */
ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
    static const size_t lengths[] = {0, 1, 17, 1 << 20, -1};
    static unsigned turn;
    ssize_t result = REAL(recvmsg)(fd, message, flags);
    if (result >= 0 && flags & MSG_ERRQUEUE && CMSG_FIRSTHDR(message)) {
        CMSG_FIRSTHDR(message)->cmsg_len = lengths[turn % 5];
        if (turn++ % 2 == 0) CMSG_FIRSTHDR(message)->cmsg_type = 0;
    }
    return result;
}
#endif
