package upgrade

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	waitingLine  = "waiting for the older gateways to stop"
	upgradedLine = "the store is upgraded"
	servingLine  = "msg=listening"
)

const (
	// redisDelay is added to each round trip while a test aims a kill. Each stage then lasts long enough to be seen.
	redisDelay = 25 * time.Millisecond
	// aimInterval is the pause between two looks at a stage that lasts only milliseconds.
	aimInterval = 200 * time.Microsecond
	// maxInstallations is how many installations a test may use to land a kill in every stage.
	maxInstallations = 6
)

func TestAnUpgradeThatIsKilledAtEveryStepLosesNothingAndStartsNoJobTwice(t *testing.T) {
	t.Parallel()
	onBothStores(t, func(t *testing.T, onRedis bool) {
		// On a busy machine a kill can come too late for its stage. The store's records show where each kill
		// landed. Such a run must pass all the same, and another installation then makes up for the stage.
		missing := []stage{inChecksums, afterChecksums, inRewrite}
		for n := 1; len(missing) > 0 && !t.Failed(); n++ {
			if n > maxInstallations {
				t.Fatalf("no kill landed %q", missing)
			}
			ran := false
			t.Run(fmt.Sprint("installation-", n), func(t *testing.T) {
				ran = true
				landed := upgradeWithKills(t, onRedis)
				t.Logf("the kills landed %q", landed)
				missing = slices.DeleteFunc(missing, func(s stage) bool { return slices.Contains(landed, s) })
			})
			if !ran { // The -run flag has left the subtest out.
				return
			}
		}
	})
}

func TestAnUpgradeAfterACrashOfTheOldGatewayLosesNothing(t *testing.T) {
	t.Parallel()
	onBothStores(t, func(t *testing.T, onRedis bool) {
		in := install(t, onRedis)
		in.endOldGateway(in.g.Kill)
		in.wantNothingLost()
	})
}

// upgradeWithKills upgrades one installation, and returns the stages in which the new gateway was killed.
func upgradeWithKills(t *testing.T, onRedis bool) (landed []stage) {
	in := install(t, onRedis)
	if onRedis {
		in.killWaitingGateway()
	}
	in.endOldGateway(func() { in.g.Stop() })
	if onRedis {
		in.proxy.Delay(redisDelay)
	}
	reached := beforeChecksums
	for _, target := range []stage{inChecksums, afterChecksums, inRewrite} {
		for try := 0; reached < target; try++ {
			reached = in.runAndKill(target, try)
			landed = append(landed, reached)
		}
		in.wantOldGatewayRefused()
	}
	if onRedis {
		in.proxy.Delay(0)
	}
	in.wantNothingLost()
	return landed
}

// killWaitingGateway starts a new gateway beside the old one and kills it. The old one must serve throughout.
func (in *installation) killWaitingGateway() {
	waiting := in.g.NewPeer(in.current.yakgate)
	waiting.Launch()
	waiting.Process.Await("the new gateway to wait", func() bool { return hasLogged(waiting, waitingLine, upgradedLine) })
	in.wantFormat1()
	in.load.awaitProgress()
	if !waiting.Running() {
		in.t.Fatal("the new gateway has ended instead of waiting")
	}
	if alive, _ := waiting.Ops("/healthz"); alive != http.StatusOK {
		in.t.Errorf("/healthz of the waiting gateway answers %d", alive)
	}
	if ready, why := waiting.Ops("/readyz"); ready != http.StatusServiceUnavailable || !strings.Contains(why, "older gateways") {
		in.t.Errorf("/readyz of the waiting gateway answers %d %s", ready, why)
	}
	waiting.Kill()
	in.wantFormat1()
	in.load.awaitProgress()
}

func (in *installation) wantFormat1() {
	in.t.Helper()
	reached, err := in.stage()
	check(in.t, err)
	if reached != beforeChecksums {
		in.t.Fatalf("v0.1.0 is still running, and its store is %s", reached)
	}
}

// endOldGateway ends v0.1.0 under load, while the webhook has events that its receiver has refused.
func (in *installation) endOldGateway(end func()) {
	in.receiver.down.Store(true)
	testbed.Eventually(in.t, "a delivery to be refused", func() bool { return in.receiver.refused.Load() > 0 })
	end()
	in.receiver.down.Store(false)
}

// runAndKill starts the new gateway, kills it on its way to a stage, and returns the stage in which it died.
// try counts the earlier kills that came too soon for that stage.
func (in *installation) runAndKill(target stage, try int) stage {
	const maxTries = 30
	if try == maxTries {
		in.t.Fatalf("after %d starts, the upgrade has not yet come to be %s", try, target)
	}
	g := in.g
	switch {
	case target == afterChecksums:
		g.Launch(in.current.yakgate)
		// The line is missing if the last commit of the pass was on its way to Redis at the previous kill.
		if !aim(g, func() bool { return hasLogged(g, upgradedLine, servingLine) }) {
			in.t.Fatal("the gateway did not finish the checksum pass")
		}
	case in.redis != nil:
		g.Launch(in.current.yakgate)
		g.Process.Await("the upgrade to be "+target.String(), func() bool {
			reached, err := in.stage()
			return err == nil && reached >= target
		})
	default:
		// The records of the embedded store cannot be read fast enough. So each start gets a few transactions.
		// Their number grows, because some of them do nothing for the upgrade.
		enough := transactions(in.t, in.storeFile()) + 4 + uint64(try)
		g.Launch(in.current.yakgate)
		aim(g, func() bool { return transactions(in.t, in.storeFile()) >= enough })
	}
	if !g.Running() {
		in.t.Fatal("the gateway has ended by itself")
	}
	g.Kill()
	reached, err := in.stage()
	check(in.t, err)
	return reached
}

// hasLogged reports whether a gateway has logged any of the lines since its latest start.
func hasLogged(g *harness.Gateway, lines ...string) bool {
	log := g.Log()
	return slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(log, line) })
}

// aim returns as soon as a condition holds. It returns false if the gateway ends or the time runs out before that.
func aim(g *harness.Gateway, cond func() bool) bool {
	for deadline := time.Now().Add(testbed.Timeout); g.Running() && time.Now().Before(deadline); {
		if cond() {
			return true
		}
		time.Sleep(aimInterval)
	}
	return false
}
