package commandspec

// The types of the commands for datastores. Their schemas say all about their args.
const (
	DatastoreInfo   = "DATASTORE_INFO"
	DatastoreAction = "DATASTORE_ACTION"
)
