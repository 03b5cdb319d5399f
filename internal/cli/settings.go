package cli

import (
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// Settings gives a long-running command a configuration file, environment variables and a log.
type Settings struct {
	// Sources.Environ is ignored, because Load reads the process's environment.
	Sources       config.Sources
	level, format string

	// Load sets the fields below. given holds the flags of the command line by name, and environ the variables.
	given    map[string]string
	environ  []string
	logLevel slog.LevelVar
}

// Declare adds --config, --log-level and --log-format.
func (s *Settings) Declare(cmd *cobra.Command) {
	s.level = "info"
	s.format = "text"
	flags := cmd.Flags()
	flags.String(config.FileFlag, "", "read settings from this YAML `FILE`")
	flags.Var(config.Choice(&s.level, "debug", "info", "warn", "error"), "log-level", "the lowest level that is logged")
	flags.Var(config.Choice(&s.format, "text", "json"), "log-format", "the format of the log on standard error")
}

// Load fills the flags that were not given on the command line, and returns the log.
func (s *Settings) Load(cmd *cobra.Command) (*slog.Logger, error) {
	s.given = map[string]string{}
	cmd.Flags().Visit(func(flag *pflag.Flag) { s.given[flag.Name] = flag.Value.String() })
	s.environ = os.Environ()
	warnings, err := s.fill(cmd.Flags(), s.environ)
	if err != nil {
		return nil, err
	}
	log := NewLogger(cmd.ErrOrStderr(), &s.logLevel, s.format)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	return log, nil
}

// Reload is Load for flags that have been declared afresh. It takes the command line and the variables that started
// has loaded, and reads the file again. It makes no log; see SetLevel.
func (s *Settings) Reload(cmd *cobra.Command, started *Settings) error {
	for name, value := range started.given {
		if err := cmd.Flags().Set(name, value); err != nil {
			return Usage("--%s: %w", name, err)
		}
	}
	s.Sources.OnlyRegularFile = true
	if _, err := s.fill(cmd.Flags(), started.environ); err != nil {
		return err
	}
	if s.format != started.format {
		return fault.Field("log-format", "cannot change while the program runs; set it back to %s, or restart", started.format)
	}
	return nil
}

// SetLevel gives the log that Load returned the level of reloaded settings.
func (s *Settings) SetLevel(reloaded *Settings) { s.logLevel.Set(reloaded.logLevel.Level()) }

func (s *Settings) fill(flags *pflag.FlagSet, environ []string) (warnings []string, err error) {
	sources := s.Sources
	sources.Environ = environ
	warnings, err = config.Load(flags, sources)
	if err != nil {
		return nil, Usage("%w", err)
	}
	if err := s.logLevel.UnmarshalText([]byte(s.level)); err != nil {
		return nil, Usage("--log-level: %w", err)
	}
	return warnings, nil
}

// NewLogger returns a log in the format "text" or "json", whose lines are safe
// for a terminal.
func NewLogger(w io.Writer, level slog.Leveler, format string) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(term.JSONWriter{To: w}, options))
	}
	return slog.New(slog.NewTextHandler(textWriter{w}, options))
}

// textWriter takes whole lines, and makes each safe for a terminal. The text
// handler quotes most control characters, but lets DEL through.
type textWriter struct{ to io.Writer }

func (w textWriter) Write(line []byte) (int, error) {
	if _, err := io.WriteString(w.to, term.Text(string(line))); err != nil {
		return 0, err
	}
	return len(line), nil
}
