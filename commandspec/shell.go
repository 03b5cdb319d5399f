package commandspec

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// ProcessArgs are the options that SHELL and SCRIPT_RUN share.
type ProcessArgs struct {
	User string            `json:"user,omitempty"`
	Dir  string            `json:"dir,omitempty"`
	Env  map[string]string `json:"env,omitempty"`
	// SecretEnv and Stdin are secret.
	SecretEnv map[string]string `json:"secret_env,omitempty"`
	Stdin     string            `json:"stdin,omitempty"`
}

// ShellArgs are the args of SHELL.
type ShellArgs struct {
	Command string `json:"command"`
	// Interpreter is the name or absolute path of the program that runs Command. The default is /bin/sh.
	Interpreter string `json:"interpreter,omitempty"`
	ProcessArgs
}

// ScriptRunArgs are the args of SCRIPT_RUN.
type ScriptRunArgs struct {
	Name string   `json:"name"`
	Args []string `json:"args,omitempty"`
	ProcessArgs
}

var (
	variableName = lazyPattern(`^[A-Za-z_][A-Za-z0-9_]{0,254}$`)
	scriptName   = lazyPattern(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,254}$`)
	interpreter  = lazyPattern(`^(/[A-Za-z0-9_.+@/-]{1,1000}|[A-Za-z0-9_][A-Za-z0-9_.+-]{0,254})$`)
	userName     = lazyPattern(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,254}$`)
)

// lazyPattern compiles a pattern on first use. A pattern with a long counted repeat takes about 200 KiB, which an
// agent that never runs the command does not need.
func lazyPattern(text string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(text) })
}

func (a ShellArgs) check() error {
	if strings.TrimSpace(a.Command) == "" {
		return fault.Field("command", "must not be empty")
	}
	if a.Interpreter != "" && !interpreter().MatchString(a.Interpreter) {
		return fault.Field("interpreter", "must be a program's name or absolute path with no arguments, such as bash or /usr/bin/python3")
	}
	return cmp.Or(checkNoNUL("command", a.Command), a.ProcessArgs.check())
}

func (a ScriptRunArgs) check() error {
	if !scriptName().MatchString(a.Name) {
		return fault.Field("name", "must be the name of a file in the agent's scripts folder, such as backup.sh, and not a path")
	}
	return cmp.Or(checkProgramArgs("args", a.Args), a.ProcessArgs.check(),
		checkScriptEnv("env", a.Env), checkScriptEnv("secret_env", a.SecretEnv))
}

// codeVariable matches the variables that make a loader or a common interpreter run other code.
// A caller who could set them would get the power of SHELL from SCRIPT_RUN.
var codeVariable = regexp.MustCompile(`^((LD_|DYLD_|BASH|PYTHON|PERL5|PERLLIB|RUBY|LUA_|GIT_CONFIG|GIT_SSH).*|` +
	`PATH|HOME|ENV|IFS|CDPATH|SHELLOPTS|PS4|ZDOTDIR|GCONV_PATH|GLIBC_TUNABLES|NODE_OPTIONS|NODE_PATH|PHPRC|PHP_INI_SCAN_DIR|_?JAVA_(TOOL_)?OPTIONS)$`)

func checkScriptEnv(field string, variables map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		if codeVariable.MatchString(name) {
			return fault.Field(child(field, name), "could make the script run other code; set it in the script itself")
		}
	}
	return nil
}

func (a ProcessArgs) check() error {
	if a.User != "" && !userName().MatchString(a.User) {
		return fault.Field("user", "must be a user's name or number, such as www-data")
	}
	if a.Dir != "" && !path.IsAbs(a.Dir) {
		return fault.Field("dir", "must be an absolute path")
	}
	return cmp.Or(checkProgramArg("dir", a.Dir), checkEnv(variableName(), a.Env, a.SecretEnv))
}

func checkEnv(valid *regexp.Regexp, env, secretEnv map[string]string) error {
	check := func(field string, variables map[string]string) error {
		for _, name := range slices.Sorted(maps.Keys(variables)) {
			if !valid.MatchString(name) && field == "secret_env" {
				// The name is not quoted, because it may be a secret that was pasted in the wrong place.
				return fault.Field(field, "a variable's name has letters, digits and underscores, and starts with no digit; "+
					"give each secret as the value of such a name")
			}
			if !valid.MatchString(name) {
				// What follows an equals sign may be a value, pasted in the wrong place.
				shown, _, _ := strings.Cut(name, "=")
				return fault.Field(child(field, shown), "a variable's name has letters, digits and underscores, and starts with no digit")
			}
			if err := checkProgramArg(child(field, name), variables[name]); err != nil {
				return err
			}
		}
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(secretEnv)) {
		if _, both := env[name]; both && valid.MatchString(name) {
			return fault.Field(child("secret_env", name), "is in env too; keep one of them")
		}
	}
	return cmp.Or(check("env", env), check("secret_env", secretEnv))
}

func checkProgramArgs(field string, list []string) error {
	for i, word := range list {
		if err := checkProgramArg(fmt.Sprintf("%s[%d]", field, i), word); err != nil {
			return err
		}
	}
	return nil
}

// checkProgramArg refuses an argument or variable that the kernel would not pass to a program.
func checkProgramArg(field, word string) error {
	if len(word) > wordBytes {
		return fault.Field(field, "is over the limit of %d bytes for one argument or variable", wordBytes)
	}
	return checkNoNUL(field, word)
}

func checkNoNUL(field, text string) error {
	if strings.ContainsRune(text, 0) {
		return fault.Field(field, "must not hold a NUL character")
	}
	return nil
}
