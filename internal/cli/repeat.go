package cli

import (
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/cli/config"
)

// guardRepeats decides, for a command and those below it, what happens when a flag that takes one value
// is given two.
//
// Text, such as args, a key or a tenant, says what runs and where, so two values of it are refused. For a
// number, a time or a switch the later value applies, with a warning, because scripts override their own
// defaults that way. The same goes for every flag of a command that reads a settings file: a service that
// refused to start after an upgrade could leave a server out of reach.
func guardRepeats(cmd *cobra.Command) {
	isService := cmd.Flags().Lookup(config.FileFlag) != nil
	config.GuardRepeats(cmd.Flags(), func(flag *pflag.Flag) bool {
		if flag.Value.Type() == "string" && !isService {
			return false
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: warning: --%s is given more than once, and only its last value applies\n",
			cmd.Root().Name(), flag.Name)
		return true
	})
	for _, child := range cmd.Commands() {
		guardRepeats(child)
	}
}
