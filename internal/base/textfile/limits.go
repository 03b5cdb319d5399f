package textfile

// Files of settings.
const (
	// SettingsFileBytes bounds a configuration file, a profile, a token file or a
	// key file, so that naming a device or a log by mistake fails at once.
	SettingsFileBytes = 1 << 20
)
