//go:build unix

package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// PostgresServer is one PostgreSQL. Its superuser, postgres, needs no password, and
// every other role does.
type PostgresServer struct {
	*Process
	// URL is the superuser's, Dir is the data folder, and Bin holds the programs.
	URL, Addr, Dir, Bin string

	port int
	// owner is the user that runs the server. It is nil for the test's own user.
	owner *syscall.Credential
}

// Postgres makes a new cluster and starts it. PostgreSQL refuses to run as root, so under root it runs as nobody.
func Postgres(t testing.TB) *PostgresServer {
	t.Helper()
	p := newPostgres(t)
	p.run(t, "initdb", "-D", p.Dir, "-U", "postgres", "--no-sync", "--no-locale", "--wal-segsize=1")
	const access = "host all,replication postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
	if err := os.WriteFile(filepath.Join(p.Dir, "pg_hba.conf"), []byte(access), 0o600); err != nil {
		t.Fatal(err)
	}
	p.start(t)
	return p
}

// Standby starts a copy that streams from this one, and waits until it does.
func (p *PostgresServer) Standby() *PostgresServer {
	p.t.Helper()
	standby := newPostgres(p.t)
	standby.run(p.t, "pg_basebackup", "-d", p.URL, "-D", standby.Dir, "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest")
	standby.start(p.t)
	standby.Await("the standby to stream", func() bool { return standby.Query("SELECT status FROM pg_stat_wal_receiver") == "streaming" })
	return standby
}

func newPostgres(t testing.TB) *PostgresServer {
	t.Helper()
	p := &PostgresServer{port: FreePort(t)}
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin"); len(debian) > 0 && !testing.Short() {
		p.Bin = debian[len(debian)-1]
	} else {
		p.Bin = filepath.Dir(Program(t, "initdb"))
	}
	// Not t.TempDir, whose parent only the test's own user may enter.
	dir, err := os.MkdirTemp("", "yakgate-postgres-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		if err != nil {
			t.Fatal(err)
		}
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		if err := os.Chown(dir, uid, gid); err != nil {
			t.Fatal(err)
		}
		p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	p.Dir = dir
	p.Addr = loopback(p.port)
	p.URL = "postgresql://postgres@" + p.Addr + "/postgres?sslmode=disable"
	return p
}

func (p *PostgresServer) command(t testing.TB, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), filepath.Join(p.Bin, name), args...)
	cmd.Dir = "/"
	cmd.Env = []string{"LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.owner}
	return cmd
}

func (p *PostgresServer) run(t testing.TB, name string, args ...string) {
	t.Helper()
	if out, err := p.command(t, name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
}

func (p *PostgresServer) start(t testing.TB) {
	t.Helper()
	file := filepath.Join(p.Dir, "postgresql.conf") // the file exists, so writing it keeps its owner
	config := fmt.Appendf(nil, "listen_addresses = '127.0.0.1'\nport = %d\nunix_socket_directories = ''\nfsync = off\nshared_buffers = 8MB\nwal_keep_size = 32MB\n", p.port)
	if err := os.WriteFile(file, config, 0o600); err != nil {
		t.Fatal(err)
	}
	p.Process = StartCmd(t, p.command(t, "postgres", "-D", p.Dir))
	// Stop PostgreSQL with SIGQUIT, because a kill would leave its shared memory behind, and also its children,
	// which leave its process group.
	t.Cleanup(func() {
		p.Resume()
		p.Signal(syscall.SIGQUIT)
		p.Wait()
	})
	p.Await("PostgreSQL to answer", func() bool {
		_, err := p.query("SELECT 1")
		return err == nil
	})
}

// Query runs statements that must succeed, and returns the last one's first value.
func (p *PostgresServer) Query(sql string) string {
	p.t.Helper()
	value, err := p.query(sql)
	if err != nil {
		p.t.Fatalf("%s on %s: %v", sql, p.Addr, err)
	}
	return value
}

func (p *PostgresServer) query(sql string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	conn, err := pgconn.Connect(ctx, p.URL)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil || len(results[len(results)-1].Rows) == 0 {
		return "", err
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}
