package docker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

// app is one deployed name, with a port of its own.
type app struct {
	*realEngine
	t          *testing.T
	name, addr string
}

func (p *realEngine) app(t *testing.T, name string) *app {
	return &app{realEngine: p, t: t, name: name, addr: testbed.FreeAddr(t)}
}

const healthy = `"health":{"port":80}`

func (a *app) args(tag string, extra ...string) string {
	return fmt.Sprintf(`{"name":%q,"image":%q,"ports":["%s:80"],%s}`, a.name, a.image(tag), a.addr, strings.Join(append(extra, login), ","))
}

func (a *app) mustDeploy(job *commandtest.Job, args string) command.Result {
	a.t.Helper()
	result, err := job.Run(a.t.Context(), a.deploy(), args)
	must(a.t, err)
	return result
}

func (a *app) page() string {
	response, err := (&http.Client{Timeout: testbed.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + a.addr)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

// serves checks that the app has one container, which serves the page.
func (a *app) serves(page string) {
	a.t.Helper()
	if names := a.containers(a.name); !slices.Equal(names, []string{a.name}) {
		a.t.Fatalf("the containers are %q", names)
	}
	testbed.Eventually(a.t, "the page "+page, func() bool { return a.page() == page })
}

func (a *app) inspect() container.InspectResponse {
	found, err := a.api.ContainerInspect(a.t.Context(), a.name, client.ContainerInspectOptions{})
	must(a.t, err)
	return found.Container
}

func TestDeployOnPodman(t *testing.T) {
	t.Parallel()
	testDeploy(t, startPodman(t))
}

func TestDeployOnDocker(t *testing.T) {
	t.Parallel()
	if os.Getenv(sandboxVariable) != inTestHost {
		repeatInTestHost(t)
		return
	}
	testDeploy(t, startDocker(t))
}

func testDeploy(t *testing.T, p *realEngine) { //nolint:thelper // this is the suite, and its lines are where a failure is
	t.Run("a wrong login creates nothing", func(t *testing.T) {
		a := p.app(t, "locked")
		result, err := commandtest.Run(t.Context(), a.deploy(), strings.Replace(a.args("v1"), "hunter2", "guess", 1))
		if !fault.Is(err, fault.ExecutionFailed) || !strings.Contains(err.Error(), "wrong login") || result.Changed || len(a.containers(a.name)) > 0 {
			t.Errorf("got %+v, %v", result, err)
		}
	})

	t.Run("it pulls, runs, repeats, previews and upgrades", func(t *testing.T) {
		a, job := p.app(t, "web"), new(commandtest.Job)
		first := a.mustDeploy(job, a.args("v1", healthy))
		progress, _ := job.Output()
		if page := a.page(); page != "v1" || !first.Changed || first.Artifacts[0].GetRef() != a.inspect().ID || !strings.Contains(progress, "Download") ||
			!slices.Equal(job.Steps(), []string{"inspect", "pull", "create", "start", "health", "rename"}) {
			t.Fatalf("page %q, result %+v, steps %q, output %q", page, first, job.Steps(), progress)
		}
		listed := querytest.MustRun(t, sqlquery.Command((&Engine{config: p.config}).Table()),
			"SELECT id, image, state, managed, created_at > datetime('now', '-1 hour') FROM containers WHERE name = '"+a.name+"'")
		if want := `[["` + a.inspect().ID + `" "` + a.image("v1") + `" "running" 1 1]]`; listed.String() != want {
			t.Errorf("the table has %s, want %s", listed, want)
		}
		if again := a.mustDeploy(new(commandtest.Job), a.args("v1", healthy, `"pull":"always"`)); again.Changed || again.Artifacts[0].GetRef() != first.Artifacts[0].GetRef() {
			t.Errorf("a repeat gave %+v", again)
		}

		job = new(commandtest.Job)
		preview := a.mustDeploy(job, a.args("v2", `"dry_run":true,"secret_env":{"GREETING":"-sesame"}`))
		shown, _ := job.Output()
		if _, err := a.api.ImageInspect(t.Context(), a.image("v2")); err == nil || preview.Changed ||
			!strings.Contains(shown, "app:v1 -> "+a.image("v2")) || !strings.Contains(shown, "GREETING: added") || strings.Contains(shown, "sesame") {
			t.Errorf("a dry run gave %+v and %q; inspecting its image gave %v", preview, shown, err)
		}
		a.serves("v1")

		for _, greeting := range []string{"-sesame", "-rotated"} {
			a.mustDeploy(new(commandtest.Job), a.args("v2", healthy, `"secret_env":{"GREETING":"`+greeting+`"}`))
			a.serves("v2" + greeting)
			if labels := fmt.Sprint(a.inspect().Config.Labels); strings.Contains(labels, greeting) {
				t.Errorf("a secret is in the labels: %s", labels)
			}
		}
	})

	t.Run("a failure brings the old container back", func(t *testing.T) {
		a := p.app(t, "shop")
		old := a.mustDeploy(new(commandtest.Job), a.args("v1", healthy)).Artifacts[0].GetRef()
		for _, c := range []struct{ args, says, logs string }{
			{a.args("crash", `"restart":"no"`), "exit code 3", "no database"},
			{a.args("crash"), "ended", ""},
			{a.args("v2", `"health":{"port":80,"path":"/absent","timeout_sec":1}`), "not healthy within 1s", ""},
			{a.args("v2", `"command":["/absent"]`), "start the container", ""},
			{a.args("absent"), "manifest unknown", ""},
		} {
			job := new(commandtest.Job)
			result, err := job.Run(t.Context(), a.deploy(), c.args)
			if _, logs := job.Output(); !fault.Is(err, fault.ExecutionFailed) || !strings.Contains(err.Error(), c.says) || result.Changed || !strings.Contains(logs, c.logs) {
				t.Errorf("want %q: got %+v, %v, log %q", c.says, result, err, logs)
			}
			if a.serves("v1"); a.inspect().ID != old {
				t.Fatalf("after %q the container is another", c.says)
			}
		}

		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		job := &commandtest.Job{OnStep: func(step string) {
			if step == "health" {
				cancel()
			}
		}}
		if _, err := job.Run(ctx, a.deploy(), a.args("v2", healthy)); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled job gave %v", err)
		}
		a.serves("v1")
	})

	t.Run("with no port in common the old container is never stopped for one that stays unhealthy", func(t *testing.T) {
		a := p.app(t, "worker")
		a.mustDeploy(new(commandtest.Job), a.args("checked", `"env":{"READY":"1"}`))
		started := a.inspect().State.StartedAt
		next := p.app(t, a.name)
		for _, args := range []string{
			next.args("checked", `"health":{"timeout_sec":1}`),
			next.args("v2", `"health":{"command":["test","-e","/absent"],"timeout_sec":1}`),
		} {
			if _, err := commandtest.Run(t.Context(), a.deploy(), args); err == nil || !strings.Contains(err.Error(), "its check exited with code 1; the old container is running") {
				t.Errorf("got %v", err)
			}
		}
		if a.serves("checked"); a.inspect().State.StartedAt != started {
			t.Error("the old container was restarted")
		}
	})

	t.Run("the image's own timeout and start period count", func(t *testing.T) {
		a := p.app(t, "patient")
		job := new(commandtest.Job)
		a.mustDeploy(job, a.args("slow"))
		// That is the start period, and twice the interval and the timeout.
		if waiting, _ := job.Output(); !strings.Contains(waiting, "4m40s") {
			t.Errorf("the output is %q", waiting)
		}
		_, err := commandtest.Run(t.Context(), a.deploy(), a.args("hasty", `"health":{"timeout_sec":2}`))
		if err == nil || !strings.Contains(err.Error(), "not healthy within 2s: its check did not finish in time; each check has at most 1s") {
			t.Errorf("got %v", err)
		}
		a.serves("slow")
	})

	t.Run("a crash at any step is resumed to the same end", func(t *testing.T) {
		a := p.app(t, "api")
		for i, step := range []string{"rename", "pull", "create", "stop-old", "start", "health", "remove-old", "rename"} {
			tag := []string{"v1", "v2"}[i%2]
			args := a.args(tag, healthy, `"pull":"always"`)
			if !commandtest.Crash(t, a.deploy(), args, func(s string) bool { return s == step }) {
				t.Fatalf("there was no step %s", step)
			}
			a.mustDeploy(&commandtest.Job{Resume: true}, args)
			a.serves(tag)
		}
		// The next job may be another, and may fail before it has made anything.
		for _, step := range []string{"start", "roll-back"} {
			if !commandtest.Crash(t, a.deploy(), a.args("crash"), func(s string) bool { return s == step }) {
				t.Fatalf("there was no step %s", step)
			}
			if _, err := commandtest.Run(t.Context(), a.deploy(), a.args("absent")); err == nil {
				t.Error("an absent image was deployed")
			}
			a.serves("v2")
		}
	})

	t.Run("allowed folders are mounted and a stopped container is started", func(t *testing.T) {
		a, dir := p.app(t, "files"), t.TempDir()
		p.config.AllowMounts = []string{dir}
		must(t, os.WriteFile(dir+"/index.html", []byte("from the host"), 0o644))
		args := a.args("v1", `"volumes":["`+dir+`:/www:ro","data:/data"],"health":{"command":["test","-d","/data"]}`)
		a.mustDeploy(new(commandtest.Job), args)
		a.serves("from the host")
		_, err := a.api.ContainerStop(t.Context(), a.name, client.ContainerStopOptions{})
		must(t, err)
		if result := a.mustDeploy(new(commandtest.Job), args); !result.Changed {
			t.Errorf("got %+v", result)
		}
		a.serves("from the host")
	})

	t.Run("a name of one letter works, or is refused before anything changes", func(t *testing.T) {
		a := p.app(t, "q")
		result, err := commandtest.Run(t.Context(), a.deploy(), a.args("v1", healthy))
		if os.Getenv(sandboxVariable) != inTestHost {
			must(t, err)
			a.serves("v1")
		} else if err == nil || fault.From(err).Details["field"] != "name" || result.Changed || len(a.containers(a.name)) > 0 {
			t.Errorf("got %+v, %v, and the containers %q", result, err, a.containers(a.name))
		}
	})

	t.Run("a failed rename says what is left", func(t *testing.T) {
		a := p.app(t, "taken")
		job := &commandtest.Job{OnStep: func(step string) {
			if step == "rename" {
				_, err := a.api.ContainerCreate(t.Context(), client.ContainerCreateOptions{Name: a.name, Image: a.image("v1")})
				must(t, err)
			}
		}}
		result, err := job.Run(t.Context(), a.deploy(), a.args("v1", healthy))
		if err == nil || !strings.Contains(err.Error(), "is left as taken.yakgate-new") || !result.Changed || a.page() != "v1" {
			t.Errorf("got %+v, %v", result, err)
		}
	})

	t.Run("somebody else's container is left alone", func(t *testing.T) {
		a := p.app(t, "theirs")
		a.mustDeploy(new(commandtest.Job), fmt.Sprintf(`{"name":"plain","image":%q,"network":"none","health":{"timeout_sec":1},%s}`, a.image("v1"), login))
		theirs, err := a.api.ContainerCreate(t.Context(), client.ContainerCreateOptions{Name: a.name, Image: a.image("v1")})
		must(t, err)
		if _, err := commandtest.Run(t.Context(), a.deploy(), a.args("v1")); !fault.Is(err, fault.Conflict) || a.inspect().ID != theirs.ID {
			t.Errorf("got %v", err)
		}
		// A name that is the start of that container's ID is not its name.
		a.name = theirs.ID[:8]
		a.mustDeploy(new(commandtest.Job), a.args("v1", `"dry_run":true`))
		if _, err := commandtest.Run(t.Context(), a.deploy(), a.args("v1", `"network":"absent"`)); err == nil || fault.From(err).Details["field"] != "network" {
			t.Errorf("got %v", err)
		}
	})
}
