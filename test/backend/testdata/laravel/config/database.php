<?php

declare(strict_types=1);

return [
    'default' => 'mysql',
    'migrations' => 'migrations',
    'connections' => [
        'mysql' => [
            'driver' => 'mysql',
            'unix_socket' => getenv('DB_SOCKET'),
            'database' => getenv('DB_NAME'),
            'username' => 'root',
            'charset' => 'utf8mb4',
            'strict' => true,
            'options' => [PDO::ATTR_STATEMENT_CLASS => [App\InterruptibleStatement::class]],
        ],
    ],
];
