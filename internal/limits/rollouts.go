package limits

import "time"

// Configurations and roll-outs.
const (
	// ConfigBytes is for one configuration. As JSON it must fit a job's args.
	ConfigBytes = 256 << 10
	// Items is how many configurations and packages a tenant may have. Each
	// gateway keeps those in force in memory.
	Items = 1000
	// ItemNameBytes is for the name of a configuration or package, and for a
	// package's version. Agents make file names of them.
	ItemNameBytes = 128
	// ItemVersions is how many versions of one are kept. A configuration drops its
	// oldest that is not assigned.
	ItemVersions = 50
	// RolloutTargets is for one roll-out, whose targets are frozen in one commit.
	RolloutTargets = 100_000
	// RolloutReasonBytes bounds what is kept of an agent's word on a failure, since
	// one record holds that for a whole wave.
	RolloutReasonBytes = 1024
	// RolloutRetention is how long an ended roll-out is kept.
	RolloutRetention = 30 * 24 * time.Hour
	// ConfigUndo is how long the reload has that follows putting a file back.
	ConfigUndo = 30 * time.Second
	// EffectiveBytes is how much of an agent's effective configuration is kept.
	EffectiveBytes = 1 << 20
)

// Packages.
const (
	// PackageBytes is for one package. The largest collectors are under half of it.
	PackageBytes = 1 << 30
	// TenantPackageBytes is for all of a tenant's packages and uploads, which are
	// in the store, and so in Redis's memory.
	TenantPackageBytes = 4 << 30
	// Uploads is how many different contents a tenant may have stored or begun.
	Uploads = 10_000
	// UploadBytes is for one piece of an upload. As base64 it must fit a request.
	UploadBytes = 2 << 20
	// UploadRetention is how long an upload that no version uses can be resumed.
	UploadRetention = 24 * time.Hour
	// PackageSignatureBytes fits an armoured OpenPGP signature.
	PackageSignatureBytes = 2048
	// Downloads is how many packages one gateway sends to our own agents at once.
	Downloads = 128
	// DownloadStall is how long a download may make no progress.
	DownloadStall = 30 * time.Second
)

// An agent's update of itself.
const (
	// UpdateProof is how long a new binary has to show a healthy connection.
	UpdateProof = time.Minute
	// UpdateStarts is how often a new binary may start without showing one.
	UpdateStarts = 3
	// FailedUpdates is how many broken binaries an agent remembers.
	FailedUpdates = 64
)
