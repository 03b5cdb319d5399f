package bee

import (
	"regexp"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// parseEnvironment reads the variables of a URL, as in "ORACLE_HOME: /u01, ORACLE_SID: XE". The last value of a name
// counts. Its error quotes nothing, because any part of the text may be a secret.
func parseEnvironment(list string) (map[string]string, error) {
	env := map[string]string{}
	for item := range strings.SplitSeq(list, ",") {
		if strings.TrimSpace(item) == "" {
			continue
		}
		name, value, found := strings.Cut(item, ":")
		name = strings.TrimSpace(unescape(name))
		value = unescape(strings.TrimSpace(value))
		if !found || !variableName.MatchString(name) || strings.ContainsRune(value, 0) {
			return nil, fault.New(fault.InvalidArgs,
				"the URL's environments must be [NAME:value,NAME:value]; write a comma in a value as %%2C")
		}
		env[name] = value
	}
	return env, nil
}

// withoutBrackets returns the list in the value of a URL's environments parameter.
func withoutBrackets(value string) string {
	value = strings.TrimSpace(value)
	if strings.HasPrefix(strings.ToUpper(value), "%5B") { // The whole value is percent-encoded.
		value = unescape(value)
	}
	return strings.TrimSuffix(strings.TrimPrefix(value, "["), "]")
}
