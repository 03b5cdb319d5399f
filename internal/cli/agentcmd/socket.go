package agentcmd

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
)

// The reload socket does what SIGHUP does, and also gives the outcome. Connecting is the request. The agent reads
// nothing from the socket, so it is no way to give the agent settings or work.

// unitReloadSocket is the path in the agent's systemd unit.
const unitReloadSocket = "/run/yak-agent/reload.sock"

// reloadRequest receives the outcome of one reload. It has room for that.
type reloadRequest chan error

// reloadAnswer is what the agent writes on the socket, and what `reload --json` prints.
type reloadAnswer struct {
	Reloaded bool   `json:"reloaded"`
	Error    string `json:"error,omitempty"`
}

func listenForReloads(path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSocket != 0 {
		_ = os.Remove(path) // An earlier run has left it. If it stays, Listen says so.
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		_ = listener.Close()
		return nil, err
	}
	return listener, nil
}

// serveReloads sends a request for each connection, one at a time. It closes the listener when ctx ends.
func serveReloads(ctx context.Context, listener net.Listener, requests chan<- reloadRequest) {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for ctx.Err() == nil {
		if conn, err := listener.Accept(); err == nil {
			answerReload(ctx, conn, requests)
			continue
		}
		select { // The process may have run out of descriptors for a while.
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func answerReload(ctx context.Context, conn net.Conn, requests chan<- reloadRequest) {
	defer conn.Close()
	request := make(reloadRequest, 1)
	select {
	case <-ctx.Done():
		return
	case requests <- request:
	}
	answer := reloadAnswer{Reloaded: true}
	if err := <-request; err != nil {
		answer = reloadAnswer{Error: fault.From(err).Message}
	}
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_ = json.NewEncoder(conn).Encode(answer) // The outcome is in the log too.
}

func askForReload(path string) (answer reloadAnswer, err error) {
	conn, err := net.DialTimeout("unix", path, reloadWait)
	if err != nil {
		return answer, fault.New(fault.Unavailable,
			"cannot reach the agent: %w; it must be running as this user with that --reload-socket, or else send it SIGHUP", err)
	}
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(reloadWait))
	if err := json.NewDecoder(conn).Decode(&answer); err != nil {
		return answer, fault.New(fault.OutcomeUnknown, "the agent gave no answer (%w); its log says whether it has reloaded", err)
	}
	return answer, nil
}

func reload() *cobra.Command {
	cmd := &cobra.Command{
		Use: "reload", Short: "Make the running agent read its settings again, and fail if they are wrong", Args: cli.Args(),
	}
	path := cmd.Flags().String("reload-socket", "", "the `PATH` that the agent has for this setting (default "+unitReloadSocket+")")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		answer, err := askForReload(cmp.Or(*path, os.Getenv(config.Variable(Prefix, "reload-socket")), unitReloadSocket))
		switch {
		case err != nil:
		case *asJSON:
			err = json.NewEncoder(cmd.OutOrStdout()).Encode(answer)
		case answer.Reloaded:
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "The agent has reloaded its settings.")
		}
		if err == nil && !answer.Reloaded {
			return fault.New(fault.InvalidArgs, "the agent keeps its old settings: %s", answer.Error)
		}
		return err
	}
	return cmd
}
