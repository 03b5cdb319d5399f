package redisstore

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestRaisingTheFormatStopsEveryCommitOfFormat1(t *testing.T) {
	for name, c := range map[string]struct {
		acl        string
		wantFormat string
	}{"documented ACL": {"-set", "1"}, "with SET": {"+set", "2"}} {
		t.Run(name, func(t *testing.T) {
			r := testbed.Redis(t)
			r.DocumentedUser("s3cret", c.acl)
			system := keysOf(target{prefix: "yakgate:"}, store.System)
			r.Do("set", system.format, 1)
			// A commit of format 1 does this before it writes anything.
			oldCommit := func(p store.Partition) string {
				script := `local reply = redis.pcall('ZADD', KEYS[1], 'NX', 1, 'id'); return type(reply) == 'table' and reply.err or 'ok'`
				return expect.Must(r.Do("eval", script, 1, keysOf(target{prefix: "yakgate:"}, p).fence).Text())
			}
			s := open(t, Options{URL: withLogin(r.URL, "yakgate:s3cret")})
			if format := expect.Must(s.Format(t.Context())); format != 1 || oldCommit(0) != "ok" || oldCommit(9) != "ok" {
				t.Fatalf("opening changed the format to %d, or stopped a commit", format)
			}
			for range 2 {
				must(t, s.RaiseFormat(t.Context()))
			}
			for p := range store.Partition(store.Partitions) {
				if reply := oldCommit(p); !strings.Contains(reply, "WRONGTYPE") {
					t.Errorf("in partition %d an old commit gives %q", p, reply)
				}
				must(t, s.Commit(t.Context(), creation(p, "key")))
			}
			s = open(t, Options{URL: withLogin(r.URL, "yakgate:s3cret")})
			if format := expect.Must(s.Format(t.Context())); format != store.Format || r.Do("get", system.format).Val() != c.wantFormat {
				t.Errorf("the format is %d, and its key has %v", format, r.Do("get", system.format).Val())
			}
		})
	}
}
