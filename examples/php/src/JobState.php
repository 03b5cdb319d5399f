<?php

declare(strict_types=1);

namespace Yakgate;

enum JobState: string
{
    case Queued = 'JOB_STATE_QUEUED';
    case Dispatched = 'JOB_STATE_DISPATCHED';
    case Accepted = 'JOB_STATE_ACCEPTED';
    case Running = 'JOB_STATE_RUNNING';
    case Succeeded = 'JOB_STATE_SUCCEEDED';
    case Failed = 'JOB_STATE_FAILED';
    case Rejected = 'JOB_STATE_REJECTED';
    case Cancelled = 'JOB_STATE_CANCELLED';
    case Expired = 'JOB_STATE_EXPIRED';
    /** It may have run. A late result or an operator settles it. */
    case Unknown = 'JOB_STATE_UNKNOWN';

    /** Whether the job is over. Only the review of a contradicted job changes such a state. */
    public function ended(): bool
    {
        return in_array($this, [self::Succeeded, self::Failed, self::Rejected, self::Cancelled, self::Expired], true);
    }
}
