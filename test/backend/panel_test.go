package backend

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// mariaDB is a server that listens only on a socket, and asks for no password.
type mariaDB struct {
	socket    string
	databases atomic.Int32
}

func startMariaDB(t *testing.T) *mariaDB {
	t.Helper()
	server := testbed.Program(t, "mariadbd")
	me, err := user.Current()
	check(t, err)
	dir := t.TempDir()
	db := &mariaDB{socket: filepath.Join(dir, "socket")}
	// Without the grant tables, the server starts on an empty folder.
	p := testbed.Start(t, server, "--no-defaults", "--user="+me.Username, "--datadir="+dir, "--tmpdir="+dir, "--socket="+db.socket,
		"--skip-networking", "--skip-grant-tables", "--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M",
		"--innodb-flush-log-at-trx-commit=0")
	p.Await("MariaDB to be ready", func() bool { return strings.Contains(p.Log(), "ready for connections") })
	return db
}

func (db *mariaDB) query(t *testing.T, sql string) string {
	t.Helper()
	args := []string{"--no-defaults", "--socket=" + db.socket, "--batch", "--skip-column-names", "--execute=" + sql}
	return strings.TrimSpace(runProgram(t, []string{}, testbed.Program(t, "mariadb"), args...))
}

// panel is a copy of the Laravel application in testdata, with a database of its own.
type panel struct {
	t             *testing.T
	db            *mariaDB
	dir, database string
	env           []string
}

func newPanel(t *testing.T, db *mariaDB, g *harness.Gateway) *panel {
	t.Helper()
	p := &panel{t: t, db: db, dir: t.TempDir(), database: fmt.Sprintf("panel%d", db.databases.Add(1))}
	p.env = []string{"CLIENT=" + phpFolder(t), "PROFILE=" + g.Profile, "DB_SOCKET=" + db.socket, "DB_NAME=" + p.database}
	check(t, os.CopyFS(p.dir, os.DirFS("testdata/laravel")))
	for _, folder := range []string{"bootstrap/cache", "database/migrations"} {
		check(t, os.MkdirAll(filepath.Join(p.dir, folder), 0o700))
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("Laravel's log ends:\n%s", p.lastError())
		}
	})
	db.query(t, "CREATE DATABASE "+p.database)
	p.artisan("panel:install")
	return p
}

// lastError returns the last entry of Laravel's log, without its stack trace.
func (p *panel) lastError() (last string) {
	log, _ := os.ReadFile(filepath.Join(p.dir, "laravel.log")) // There is none until something fails.
	for line := range strings.Lines(string(log)) {
		if strings.Contains(line, ".ERROR: ") {
			last = line
		}
	}
	return last
}

func (p *panel) command(env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.t.Context(), testbed.Program(p.t, "php"), append([]string{"artisan.php"}, args...)...)
	cmd.Dir, cmd.Env = p.dir, slices.Concat(env, p.env)
	return cmd
}

func (p *panel) artisan(args ...string) string {
	p.t.Helper()
	out, err := p.command(nil, args...).CombinedOutput()
	if err != nil {
		p.t.Fatalf("artisan %v: %v\n%s", args, err, out)
	}
	return string(out)
}

func workerArgs(jobs int) []string {
	return []string{"queue:work", "--stop-when-empty", "--sleep=0", fmt.Sprintf("--max-jobs=%d", jobs)}
}

// work runs a worker until it has taken some jobs, or the queue is empty. The panel's clock skips every delay.
func (p *panel) work(jobs int) {
	p.t.Helper()
	p.artisan(workerArgs(jobs)...)
}

// workUntilKilled runs a worker that must kill itself, just before a statement that contains the text.
func (p *panel) workUntilKilled(sql string) {
	p.t.Helper()
	out, err := p.command([]string{"STOP_BEFORE=" + sql}, workerArgs(1)...).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.Exited() {
		p.t.Fatalf("the worker was not killed before %q: %v\n%s", sql, err, out)
	}
}

// drain works until the queue is empty.
func (p *panel) drain() {
	p.t.Helper()
	testbed.Eventually(p.t, "the queue to empty", func() bool {
		p.work(20)
		return p.query("SELECT COUNT(*) FROM jobs") == "0"
	})
}

func (p *panel) query(sql string) string {
	p.t.Helper()
	return p.db.query(p.t, "USE "+p.database+"; "+sql)
}

func (p *panel) jobID() string { return p.query("SELECT job_id FROM server_operations") }

// want compares what the listeners have noted, and the sizes of the queue and of the list of failed jobs.
func (p *panel) want(notices string, queued, failed int) {
	p.t.Helper()
	got := p.query(`SELECT CONCAT_WS('|', (SELECT COALESCE(GROUP_CONCAT(text ORDER BY id SEPARATOR ', '), '') FROM notices),
		(SELECT COUNT(*) FROM jobs), (SELECT COUNT(*) FROM failed_jobs))`)
	if want := fmt.Sprintf("%s|%d|%d", notices, queued, failed); got != want {
		p.t.Fatalf("notices|queued|failed: got %q, want %q", got, want)
	}
}
