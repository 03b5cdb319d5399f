package cli

import (
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// Settings gives a long-running command a configuration file, environment variables and a log.
type Settings struct {
	// Sources.Environ is ignored, because Load reads the process's environment.
	Sources       config.Sources
	level, format string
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
	sources := s.Sources
	sources.Environ = os.Environ()
	warnings, err := config.Load(cmd.Flags(), sources)
	if err != nil {
		return nil, Usage("%w", err)
	}
	var level slog.Level
	if err := level.UnmarshalText([]byte(s.level)); err != nil {
		return nil, Usage("--log-level: %w", err)
	}
	log := NewLogger(cmd.ErrOrStderr(), level, s.format)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	return log, nil
}

// NewLogger returns a log in the format "text" or "json", whose lines are safe
// for a terminal.
func NewLogger(w io.Writer, level slog.Level, format string) *slog.Logger {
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
