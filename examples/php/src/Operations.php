<?php

declare(strict_types=1);

namespace Yakgate;

/**
 * Turns a row of the table in schema.sql into one job and one recorded outcome,
 * however often the worker dies or is run twice.
 *
 * The row is committed first, and its ID is the idempotency key. So a worker that
 * dies after the enqueue leaves nothing that the next cannot find again.
 */
final readonly class Operations
{
    /** The first poll waits this long, so that a quick job needs no second one. Later polls do not wait. */
    private const FIRST_WAIT_SECONDS = 2;
    /** The pause between polls is a tenth of the operation's age, within these bounds. */
    private const SHORTEST_PAUSE_SECONDS = 2;
    private const LONGEST_PAUSE_SECONDS = 60;
    /** The pause while a job waits for an operator or a late result. */
    private const UNSETTLED_PAUSE_SECONDS = 300;
    private const ERROR_PAUSE_SECONDS = 30;
    /** A poll that is this late counts as lost. */
    private const OVERDUE_SECONDS = 600;
    private const OVERDUE_BATCH = 1000;

    /**
     * @param \Closure(\Closure): mixed $transaction runs its argument in a transaction of $db
     * @param int $keySeconds safely under the gateway's --job-retention, after which it forgets a key
     * @param ?\Closure(): int $clock gives the Unix time, in place of time()
     */
    public function __construct(
        private \PDO $db,
        private \Closure $transaction,
        private Client $client,
        private int $keySeconds = 6 * 86400,
        private ?\Closure $clock = null,
    ) {
    }

    /**
     * Records the wish, and returns its ID. Call it in the transaction that makes
     * your own change, and queue the worker once that has committed.
     *
     * @param array<string, mixed> $args
     */
    public function create(string $server, string $type, #[\SensitiveParameter] array $args = []): string
    {
        // A counter would give out used keys again after a restore of the database.
        $id = bin2hex(random_bytes(16));
        $this->run(
            'INSERT INTO server_operations (id, server_id, type, args, created_at) VALUES (?, ?, ?, ?, ?)',
            [$id, $server, $type, json_encode((object) $args, JSON_THROW_ON_ERROR), $this->now()],
        );
        return $id;
    }

    /**
     * Takes an operation as far as it goes in the time, and returns its job's state.
     * Call it again until that has ended. It does not follow a job beyond its end, as poll() does.
     *
     * @param \Closure(Job): void $onEnd its writes to the database commit once, with the outcome
     * @throws ApiError after which another call is always safe
     */
    public function advance(string $id, \Closure $onEnd, float $seconds = 20): JobState
    {
        $row = $this->row($id);
        if ($row['outcome'] !== null) {
            return JobState::from($row['outcome']);
        }
        $job = $this->client->wait($row['job_id'] ?? $this->enqueue($row), $seconds);
        if ($job->needsReview()) {
            return JobState::Unknown;
        }
        if ($job->state->ended()) {
            ($this->transaction)(function () use ($id, $job, $onEnd): void {
                // Of two workers, only one changes the row.
                $update = $this->run('UPDATE server_operations SET outcome = ? WHERE id = ? AND outcome IS NULL', [$job->state->value, $id]);
                if ($update->rowCount() === 1) {
                    $onEnd($job);
                }
            });
        }
        return $job->state;
    }

    /**
     * Looks at an operation's job once, records what has changed, and queues the next poll unless the job is settled.
     *
     * Polls are numbered from 0, and each number takes effect once. So a poll that is run or queued twice
     * reports nothing twice, and does not start a second series of polls.
     *
     * @param \Closure(OperationChange, Job): void $onChange its writes to the database commit once, with the change
     * @param \Closure(int, int): void $queue queues the poll with this number, to run after this many seconds
     * @throws ApiError If it is retryable, the next poll is queued. If not, polling stops until this poll is repeated.
     */
    public function poll(string $id, int $number, \Closure $onChange, \Closure $queue): void
    {
        $row = $this->row($id);
        if ($row['polls'] > $number) {
            return;
        }
        try {
            $jobId = $row['job_id'] ?? $this->enqueue($row);
            $job = $number === 0 ? $this->client->wait($jobId, self::FIRST_WAIT_SECONDS) : $this->client->job($jobId);
        } catch (ApiError $error) {
            if ($error->retryable) {
                $this->finishPoll($id, $number, self::ERROR_PAUSE_SECONDS, $queue);
                throw $error;
            }
            $this->run('UPDATE server_operations SET next_poll_at = NULL WHERE id = ? AND polls <= ?', [$id, $number]);
            if ($row['outcome'] !== null && $error->errorCode === 'ERR_NOT_FOUND') {
                return; // The gateway has deleted the job after its retention, so the recorded outcome stands.
            }
            throw $error;
        }
        $pause = self::pause($job, $this->now() - (int) $row['created_at']);
        $this->finishPoll($id, $number, $pause, $queue, fn () => $this->record($id, $job, $onChange));
    }

    /**
     * Queues the polls that were lost, or never queued. Call it every minute.
     *
     * @param \Closure(string, int): void $queue queues the poll of this operation that has this number
     */
    public function resumeOverdue(\Closure $queue): void
    {
        $overdue = $this->run(
            'SELECT id, polls FROM server_operations WHERE next_poll_at < ? ORDER BY next_poll_at LIMIT ' . self::OVERDUE_BATCH,
            [$this->now() - self::OVERDUE_SECONDS],
        );
        foreach ($overdue->fetchAll(\PDO::FETCH_NUM) as [$id, $number]) {
            // While no worker runs, this keeps each call from adding the same poll to the queue again.
            $this->run(
                'UPDATE server_operations SET next_poll_at = ? WHERE id = ? AND polls = ? AND next_poll_at IS NOT NULL',
                [$this->now(), $id, $number],
            );
            $queue($id, (int) $number);
        }
    }

    /** Returns the seconds until the next poll, or null if there is none. */
    private static function pause(Job $job, int $age): ?int
    {
        return match (true) {
            $job->settled() => null,
            $job->state->ended(), $job->state === JobState::Unknown => self::UNSETTLED_PAUSE_SECONDS,
            default => max(self::SHORTEST_PAUSE_SECONDS, min(self::LONGEST_PAUSE_SECONDS, intdiv($age, 10))),
        };
    }

    /** Commits a poll's writes and queues the next poll, unless another worker has finished this one. */
    private function finishPoll(string $id, int $number, ?int $pause, \Closure $queue, ?\Closure $write = null): void
    {
        ($this->transaction)(function () use ($id, $number, $pause, $queue, $write): void {
            $claim = $this->run(
                'UPDATE server_operations SET polls = ?, next_poll_at = ? WHERE id = ? AND polls <= ?',
                [$number + 1, $pause === null ? null : $this->now() + $pause, $id, $number],
            );
            if ($claim->rowCount() === 0) {
                return;
            }
            if ($write !== null) {
                $write();
            }
            if ($pause !== null) {
                $queue($number + 1, $pause);
            }
        });
    }

    /** Reports what the row does not know yet. The caller's transaction has locked the row. */
    private function record(string $id, Job $job, \Closure $onChange): void
    {
        if (!$job->state->ended()) {
            return;
        }
        $row = $this->row($id);
        $review = $job->contradicted ? ($job->needsReview() ? 'needed' : 'done') : null;
        // A verdict that is already contradicted becomes the outcome only after its review.
        $outcome = $job->needsReview() ? $row['outcome'] : $job->state->value;
        $this->run('UPDATE server_operations SET outcome = ?, review = ? WHERE id = ?', [$outcome, $review, $id]);
        if ($review !== null && $row['review'] === null) {
            $onChange(OperationChange::Contradicted, $job);
        }
        if ($outcome !== null && $row['outcome'] === null) {
            $onChange(OperationChange::Ended, $job);
        }
        if ($review === 'done' && $row['review'] !== 'done') {
            $onChange(OperationChange::Reviewed, $job);
        }
    }

    /** @return array<string, mixed> */
    private function row(string $id): array
    {
        return $this->run('SELECT * FROM server_operations WHERE id = ?', [$id])->fetch(\PDO::FETCH_ASSOC)
            ?: throw new \OutOfBoundsException("there is no operation $id; queue the worker after the commit");
    }

    private function now(): int
    {
        return $this->clock === null ? time() : ($this->clock)();
    }

    /** @param array<string, mixed> $row */
    private function enqueue(#[\SensitiveParameter] array $row): string
    {
        if ($this->now() - (int) $row['created_at'] > $this->keySeconds) {
            throw new ApiError('ERR_OUTCOME_UNKNOWN', "operation {$row['id']} is so old that the gateway may have run and forgotten it; look in the audit log");
        }
        $args = json_decode($row['args'], flags: JSON_THROW_ON_ERROR);
        $job = $this->client->enqueue($row['server_id'], $row['type'], $args, "operation-{$row['id']}");
        $this->run('UPDATE server_operations SET job_id = ? WHERE id = ?', [$job->id, $row['id']]);
        return $job->id;
    }

    /** @param list<string|int|null> $values */
    private function run(string $sql, #[\SensitiveParameter] array $values): \PDOStatement
    {
        $statement = $this->db->prepare($sql);
        $statement->execute($values);
        return $statement;
    }
}
