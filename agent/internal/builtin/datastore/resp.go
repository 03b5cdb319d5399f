package datastore

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// respConn implements the small part of Redis's protocol that this package needs: commands whose reply is one string.
// Linking the gateway's Redis client would add megabytes to every agent.
type respConn struct {
	net.Conn
	replies *bufio.Reader
}

// redisError is an error reply from Redis.
type redisError string

func (r redisError) Error() string { return "Redis answers " + string(r) }

func (c respConn) do(ctx context.Context, words ...string) (string, error) {
	defer context.AfterFunc(ctx, func() { _ = c.SetDeadline(time.Unix(1, 0)) })()
	request := fmt.Appendf(nil, "*%d\r\n", len(words))
	for _, word := range words {
		request = fmt.Appendf(request, "$%d\r\n%s\r\n", len(word), word)
	}
	if _, err := c.Write(request); err != nil {
		return "", err
	}
	return readReply(c.replies)
}

// readReply reads one reply. Its errors quote only a Redis error reply, because another server may echo a password.
func readReply(r *bufio.Reader) (string, error) {
	raw, err := r.ReadSlice('\n')
	if err != nil {
		return "", fmt.Errorf("read the reply of Redis: %w; check the address, and whether it wants TLS", err)
	}
	kind, line := raw[0], strings.TrimRight(string(raw[1:]), "\r\n")
	switch size, err := strconv.Atoi(line); {
	case kind == '+':
		return line, nil
	case kind == '-':
		return "", redisError(line)
	case kind != '$' || err != nil || size < 0:
		return "", fault.New(fault.ExecutionFailed, "what answers there is not Redis; check the address")
	case size > DatastoreReplyBytes:
		return "", fault.New(fault.LimitExceeded, "the reply of Redis has %d bytes, and the limit is %d", size, DatastoreReplyBytes)
	default:
		text := make([]byte, size+len("\r\n"))
		if _, err := io.ReadFull(r, text); err != nil {
			return "", fmt.Errorf("read the reply of Redis: %w", err)
		}
		return string(text[:size]), nil
	}
}

// fields is the reply to INFO.
type fields map[string]string

func (c respConn) info(ctx context.Context) (fields, error) {
	text, err := c.do(ctx, "INFO")
	found := fields{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			found[name] = value
		}
	}
	return found, err
}

// number returns -1 for a missing field. Redis itself uses -1 for "unknown".
func (f fields) number(name string) int64 {
	n, err := strconv.ParseInt(f[name], 10, 64)
	if err != nil {
		return -1
	}
	return n
}
