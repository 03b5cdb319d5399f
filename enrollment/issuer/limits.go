package issuer

import "time"

// Enrolment and certificate renewal.
const (
	// EnrolmentCertificate is the longest life of a first certificate, which
	// only has to last until the agent connects.
	EnrolmentCertificate = 10 * time.Minute
	// RecoveryWindow is how long after its certificate has expired an agent may
	// still renew it, by default. It covers a host that is off for a holiday.
	RecoveryWindow = 30 * 24 * time.Hour
	// EnrolmentAttempts is how many failed enrolments and renewals one address
	// may have in a row, and how many certificates one agent may ask for.
	EnrolmentAttempts = 100
	// EnrolmentRefill is how long it takes to regain one of those attempts.
	EnrolmentRefill = 200 * time.Millisecond
	// EnrolmentSources is how many addresses and agents have their attempts counted. It bounds the memory for that.
	EnrolmentSources = 16_384
	// ServerTokens is how many of the newest tokens for one server ID can keep its jobs waiting. It bounds the
	// read that each of those jobs makes every minute.
	ServerTokens = 32
	// WaitingEnrolments is how many enrolments may wait for a commit in one partition of the store.
	WaitingEnrolments = 8192
)
