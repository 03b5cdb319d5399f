// Package install sets an agent up as a systemd service, with the files that its package has, and waits until it has
// connected.
//
// Each file is written whole or not at all, and only if it is missing. An installation that was cut short is therefore
// completed by the next, and a finished one is left alone. A binary that runs is never replaced, so nothing is downgraded.
//
// This package is not a public API, and carries no promise.
package install

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Options says how to set the agent up. The proxy comes from HTTPS_PROXY and NO_PROXY, as it does for an agent.
type Options struct {
	Gateway, Token, Name string
	Allow                []string
	// Wait is how long the agent has to connect.
	Wait time.Duration
	// Note is told of each change, and of each option that is not applied.
	Note func(format string, args ...any)
}

// Result describes an agent that has connected.
type Result struct {
	ServerID string `json:"server_id"`
	// Changed is false if the host was set up already.
	Changed bool `json:"changed"`
}

// installer is one call of Run.
type installer struct {
	Options
	token    enrollment.Token
	settings *settings
	// enrolled says that a gateway had welcomed this host's agent before Run began.
	enrolled bool
	changed  bool
}

// Run installs, enrols and starts the agent. It makes all of its checks before it changes anything.
func Run(ctx context.Context, o Options) (Result, error) {
	i := &installer{Options: o}
	if err := i.readHost(); err != nil {
		return Result{}, err
	}
	before, err := readUnit(ctx)
	if err != nil {
		return Result{}, err
	}
	if err := i.check(ctx, before); err != nil {
		return Result{}, err
	}
	// The service may get its settings in another way, so nothing is added while it works.
	working := i.enrolled && before.connected()
	if !working {
		if err := i.writeFiles(ctx, before); err != nil {
			return Result{}, fmt.Errorf("%w; mend that, and run the line again", err)
		}
	}
	if err := i.runService(ctx, before); err != nil {
		return Result{}, i.giveUp(ctx, err)
	}
	credentials, err := i.credentials()
	if err != nil || credentials == nil {
		return Result{}, errors.Join(err, fault.New(fault.WrongState,
			"the service has connected, but its keys are not in %s; see `systemctl cat %s`", i.settings.stateDir(), unitName))
	}
	if credentials.Agent.TokenID != i.token.ID() {
		i.Note("this host had enrolled with another token, so token %s was not used", i.token.ID())
	}
	return Result{ServerID: credentials.Agent.ServerID, Changed: i.changed}, i.removeToken()
}

// readHost reads the settings and the keys, and refuses a host that belongs to another installation.
func (i *installer) readHost() (err error) {
	if os.Geteuid() != 0 {
		return fault.New(fault.Forbidden, "installing the agent needs root; use sudo")
	}
	i.token, err = enrollment.ParseToken(i.Token)
	if err != nil {
		return err
	}
	i.settings, err = readSettings(settingsPath)
	if err != nil {
		return err
	}
	credentials, err := i.credentials()
	i.enrolled = credentials != nil && credentials.Bound
	return err
}

// credentials returns nil if the agent has not enrolled.
func (i *installer) credentials() (*state.Credentials, error) {
	folder := state.Folder(i.settings.stateDir())
	identity, err := folder.Identity()
	if err != nil {
		return nil, err
	}
	credentials, err := folder.Credentials(identity)
	if credentials != nil && identity.Pin != i.token.Pin {
		return nil, fault.New(fault.Conflict, "this host is enrolled with another installation, as the server %s; to move it, "+
			"stop %s, remove %s and the setting gateway in %s, and run the line again",
			credentials.Agent.ServerID, unitName, folder, settingsPath)
	}
	return credentials, err
}

// check refuses what would keep the service from starting or enrolling.
func (i *installer) check(ctx context.Context, u unit) error {
	if u.masked() {
		return fault.New(fault.WrongState, "%s is masked; run `systemctl unmask %[1]s` if it may run here", unitName)
	}
	if u.missing() && binaryRuns(ctx) && !binaryFitsUnit(ctx) {
		return fault.New(fault.Conflict,
			"%s is an older or a custom agent, and has no systemd unit; remove that file, or give it a unit", binaryPath)
	}
	if i.enrolled {
		return nil
	}
	if other := i.settings.text("token"); other != "" && other != i.token.Text() {
		return fault.New(fault.Conflict, "%s has a token of its own, which the agent would use; remove that setting", settingsPath)
	}
	config := agent.Config{StateDir: i.settings.stateDir(), Gateways: []string{i.Gateway}, Token: i.Token, Name: i.Name}
	for _, finding := range agent.Doctor(ctx, config) {
		if finding.Status == agent.StatusFailed {
			return fault.New(fault.Unavailable, "nothing was installed, because the %s check failed: %s", finding.Check, finding.Message)
		}
	}
	return nil
}

// giveUp takes back what is specific to a token that the agent could not enrol with, so that the agent does not go on
// trying it, and the next line's options apply. It returns the error to report.
func (i *installer) giveUp(ctx context.Context, cause error) error {
	if _, exited := errors.AsType[exitError](cause); !exited {
		return cause
	}
	if credentials, err := i.credentials(); credentials != nil || err != nil {
		return errors.Join(cause, err)
	}
	_, err := systemctl(ctx, "disable", "--now", unitName)
	return errors.Join(cause, err, i.removeToken(), i.removeProxy(), i.settings.restore())
}

// removeToken leaves alone a file that holds another token.
func (i *installer) removeToken() error {
	path := i.settings.tokenFile()
	if saved, _ := os.ReadFile(path); strings.TrimSpace(string(saved)) != i.token.Text() { //nolint:gosec // root's own setting
		return nil
	}
	return undo.Write(path, 0, nil)
}
