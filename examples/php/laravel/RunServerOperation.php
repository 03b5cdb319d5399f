<?php

declare(strict_types=1);

namespace App\Jobs;

use App\Events\ServerOperationContradicted;
use App\Events\ServerOperationEnded;
use App\Events\ServerOperationReviewed;
use Illuminate\Bus\Queueable;
use Illuminate\Contracts\Queue\ShouldQueue;
use Illuminate\Foundation\Bus\Dispatchable;
use Illuminate\Queue\InteractsWithQueue;
use Illuminate\Queue\Jobs\SyncJob;
use Yakgate\ApiError;
use Yakgate\Job;
use Yakgate\OperationChange;
use Yakgate\Operations;

/**
 * One poll of an operation. Laravel may run it any number of times, and Operations makes that once.
 *
 * It queues the next poll as a new job, and never calls release(). Each release counts as an attempt, and the
 * database queue's counter holds only 255 on MySQL. After that, no worker can take any job from that queue.
 */
final class RunServerOperation implements ShouldQueue
{
    use Dispatchable;
    use InteractsWithQueue;
    use Queueable;

    /** Only a worker that dies and an exception use up tries. After the last, the scheduler queues the poll again. */
    public int $tries = 5;
    public int $backoff = 30;

    /** It has a default here, for a queued job that was serialised without it. */
    public int $poll = 0;

    public function __construct(public string $operationId, int $poll = 0)
    {
        $this->poll = $poll;
    }

    public function handle(Operations $operations): void
    {
        if ($this->job instanceof SyncJob) {
            // That queue ignores delays, so each poll would call the next at once.
            throw new \LogicException('an operation needs a real queue; set QUEUE_CONNECTION to one such as database');
        }
        try {
            $operations->poll($this->operationId, $this->poll, $this->announce(...), $this->queuePoll(...));
        } catch (ApiError $error) {
            if ($error->retryable) {
                report($error);
            } else {
                $this->fail($error);
            }
        }
    }

    /** Listeners that are not queued run inside the transaction that records the change. */
    private function announce(OperationChange $change, Job $job): void
    {
        $id = $this->operationId;
        event(match ($change) {
            OperationChange::Ended => new ServerOperationEnded($id, $job->state, $job->summary),
            OperationChange::Contradicted => new ServerOperationContradicted($id, $job->state, $job->reportedState),
            OperationChange::Reviewed => new ServerOperationReviewed($id, $job->state),
        });
    }

    private function queuePoll(int $poll, int $seconds): void
    {
        self::dispatch($this->operationId, $poll)
            ->onConnection($this->connection)
            ->onQueue($this->queue)
            ->delay($seconds);
    }
}
