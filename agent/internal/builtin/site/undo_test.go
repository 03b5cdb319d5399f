//go:build unix

package site_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

var createSteps = []string{"check", "stage", "test", "swap", "reload", "verify", "commit"}

func awaitStatus(t *testing.T, s *webserver.Server, url string, want int) {
	t.Helper()
	testbed.Eventually(t, url+" to be as it was", func() bool {
		status, _, _ := s.Fetch(t.Context(), url, nil)
		return status == want
	})
}

func TestAKillAtEachStepEndsInAWorkingSiteOrTheUntouchedOldOne(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "other.test"})
		defer s.Poll(t, "http://other.test/", "other.test")()
		server, err := service.NewSet(s.Services).Get(s.Name)
		must(t, err)
		wanted, purge := args{"domain": "a.test", "aliases": []string{"*.a.test"}}, args{"domain": "a.test", "purge": true}
		empty := s.Files(t)
		kill := func(step, commandType string, with args) {
			t.Log("killing", commandType, "at", step)
			a.Crash(t, step, commandType, with)
			must(t, server.Test(t.Context()))
			a = s.Agent(ssl.Config{})
		}
		resume := func(commandType string, with args) {
			_, err := a.Run(t.Context(), &commandtest.Job{Resume: true}, commandType, with)
			must(t, err)
		}
		var created webserver.Files
		for _, step := range createSteps {
			kill(step, create, wanted)
			resume(create, wanted)
			s.Serves(t, "http://x.a.test/", "a.test is ready")
			if created == nil {
				created = s.Files(t)
			}
			s.Unchanged(t, created)
			kill(step, remove, purge)
			resume(remove, purge)
			s.Denies(t, "http://x.a.test/index.html")
			s.Unchanged(t, empty)
		}

		// And where no job is resumed, the agent's start puts things back.
		for _, step := range []string{"swap", "commit"} {
			kill(step, create, wanted)
			must(t, a.Recover(t.Context()))
			awaitStatus(t, s, "http://a.test/index.html", 404)
			s.Unchanged(t, empty)
		}
		resume(create, wanted)
		kill("commit", remove, purge)
		kill("recover", remove, purge)
		a.Refused(t, fault.WrongState, "interrupted", create, args{"domain": "a.test", "dry_run": true})
		must(t, a.Recover(t.Context()))
		awaitStatus(t, s, "http://x.a.test/", 200)
		s.Unchanged(t, created)
		kill("purge", remove, purge)
		resume(remove, purge)
		s.Unchanged(t, empty)
	})
}

func TestACancelAtEachStepPutsEverythingBack(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "a.test"})
		before := s.Files(t)
		for _, step := range createSteps {
			ctx, cancel := context.WithCancel(t.Context())
			job := &commandtest.Job{OnStep: func(name string) {
				if name == step {
					cancel()
				}
			}}
			result, err := a.Run(ctx, job, create, args{"domain": "a.test", "root": "new/root", "aliases": []string{"b.test"}})
			if cancel(); !errors.Is(err, context.Canceled) || result.Changed {
				t.Fatalf("at %s: %+v, %v", step, result, err)
			}
			s.Unchanged(t, before)
			s.Serves(t, "http://a.test/", "is ready")
			s.Denies(t, "http://b.test/index.html")
		}
	})
}

func TestAChangeThatTheServerRefusesNeverReachesItsLiveFiles(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		s.Sites.UpstreamRoots = filepath.Join(s.Dir, "missing.pem")
		before, job := s.Files(t), new(commandtest.Job)
		_, err := s.Agent(ssl.Config{}).Run(t.Context(), job, create, args{"domain": "a.test", "proxy_to": fmt.Sprintf("https://localhost:%d", testbed.FreePort(t))})
		if !fault.Is(err, fault.ExecutionFailed) || !slices.Equal(job.Steps(), []string{"check", "stage", "test", "undo"}) {
			t.Errorf("got %v after %v", err, job.Steps())
		}
		s.Unchanged(t, before)
	})
}

func TestASiteThatDoesNotAnswerLeavesNothingAndASecondTryWorks(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		before := s.Files(t)
		// A reload that reports success and does nothing.
		deaf, settings := *s, s.Services[s.Name]
		settings.Reload = []string{testbed.Program(t, "true")}
		deaf.Services, deaf.Sites.AnswerTimeout = service.Config{s.Name: settings}, 100*time.Millisecond
		deaf.Agent(ssl.Config{}).Refused(t, fault.ExecutionFailed, "something else answers for a.test", create, args{"domain": "a.test"})
		s.Unchanged(t, before)
		a.Must(t, create, args{"domain": "a.test"})
		s.Serves(t, "http://a.test/", "is ready")
	})
}

func TestAServerThatDiesOfAReloadIsStartedAgainWithTheOldSites(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		a.Must(t, create, args{"domain": "a.test"})
		before := s.Files(t)
		_, err := a.Run(t.Context(), &commandtest.Job{OnStep: func(step string) {
			if step == "verify" {
				s.Process.Stop()
			}
		}}, create, args{"domain": "b.test"})
		if !fault.Is(err, fault.ExecutionFailed) {
			t.Errorf("got %v", err)
		}
		s.Serves(t, "http://a.test/", "is ready")
		s.Unchanged(t, before)
	})
}

func TestARepeatMendsFilesThatWereRemovedByHand(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, a *webserver.Agent) {
		result := a.Must(t, create, args{"domain": "a.test"})
		before := s.Files(t)
		for _, artifact := range result.Artifacts {
			must(t, os.RemoveAll(artifact.Ref))
		}
		if !a.Must(t, create, args{"domain": "a.test"}).Changed {
			t.Error("it reported no change")
		}
		s.Unchanged(t, before)
	})
}
