package agentcmd

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/agent/install"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// installCommand is run by the scripts of older and newer gateways, so its flags and its input must only be added to.
func installCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "install", Short: "Install this program as a systemd service, enrol it with the token on standard input, and start it",
		Args: cli.Args(), Example: "  sudo ./yak-agent install --gateway gateway.example.com:7443 < token",
	}
	o := install.Options{Wait: 2 * time.Minute}
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&o.Gateway), "gateway", "the `HOST:PORT` of a gateway's agent listener")
	flags.Var(config.NotEmpty(&o.Name), "name", "the `NAME` to enrol under (default the host's)")
	flags.Var(config.List(&o.Allow), "allow", "add this command `TYPE` to the allowlist")
	flags.Var(config.Positive(&o.Wait), "wait-timeout", "how long the agent has to connect")
	asJSON := flags.Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if o.Gateway == "" {
			return cli.Usage("name the gateway, with --gateway")
		}
		o.Token, err = readInstallInput(cmd.InOrStdin())
		if err != nil {
			return err
		}
		o.Note = func(format string, args ...any) {
			fmt.Fprintln(cmd.ErrOrStderr(), term.Line(fmt.Sprintf(format, args...)))
		}
		result, err := install.Run(cmd.Context(), o)
		if err != nil {
			return err
		}
		if *asJSON {
			return cli.WriteJSON(cmd.OutOrStdout(), result)
		}
		news := "the agent is connected as the server " + result.ServerID
		if !result.Changed {
			news += ", and nothing was changed"
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), term.Line(news))
		return err
	}
	return cmd
}

// readInstallInput returns the token, which is the first line. Further lines may set HTTPS_PROXY and NO_PROXY, because
// sudo passes neither on.
func readInstallInput(input io.Reader) (token string, _ error) {
	text, err := textfile.ReadFrom(input, "standard input", textfile.SettingsFileBytes)
	if err != nil {
		return "", err
	}
	token, rest, _ := strings.Cut(strings.TrimSpace(string(text)), "\n")
	for line := range strings.SplitSeq(rest, "\n") {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		if value != "" && (name == "HTTPS_PROXY" || name == "NO_PROXY") {
			if err := os.Setenv(name, value); err != nil {
				return "", err
			}
		}
	}
	return token, nil
}
