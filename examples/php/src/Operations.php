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
    /**
     * @param \Closure(\Closure): mixed $transaction runs its argument in a transaction of $db
     * @param int $keySeconds safely under the gateway's --job-retention, after which it forgets a key
     */
    public function __construct(
        private \PDO $db,
        private \Closure $transaction,
        private Client $client,
        private int $keySeconds = 6 * 86400,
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
            [$id, $server, $type, json_encode((object) $args, JSON_THROW_ON_ERROR), time()],
        );
        return $id;
    }

    /**
     * Takes an operation as far as it goes in the time, and returns its job's state.
     * Call it again until that has ended.
     *
     * @param \Closure(Job): void $onEnd its writes to the database commit once, with the outcome
     * @throws ApiError after which another call is always safe
     */
    public function advance(string $id, \Closure $onEnd, float $seconds = 20): JobState
    {
        $row = $this->run('SELECT * FROM server_operations WHERE id = ?', [$id])->fetch(\PDO::FETCH_ASSOC)
            ?: throw new \OutOfBoundsException("there is no operation $id; queue the worker after the commit");
        if ($row['outcome'] !== null) {
            return JobState::from($row['outcome']);
        }
        $job = $this->client->wait($row['job_id'] ?? $this->enqueue($row), $seconds);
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

    /** @param array<string, mixed> $row */
    private function enqueue(#[\SensitiveParameter] array $row): string
    {
        if (time() - (int) $row['created_at'] > $this->keySeconds) {
            throw new ApiError('ERR_OUTCOME_UNKNOWN', "operation {$row['id']} is so old that the gateway may have run and forgotten it; look in the audit log");
        }
        $args = json_decode($row['args'], flags: JSON_THROW_ON_ERROR);
        $job = $this->client->enqueue($row['server_id'], $row['type'], $args, "operation-{$row['id']}");
        $this->run('UPDATE server_operations SET job_id = ? WHERE id = ?', [$job->id, $row['id']]);
        return $job->id;
    }

    /** @param list<string|int> $values */
    private function run(string $sql, #[\SensitiveParameter] array $values): \PDOStatement
    {
        $statement = $this->db->prepare($sql);
        $statement->execute($values);
        return $statement;
    }
}
