<?php

declare(strict_types=1);

use Illuminate\Cookie\Middleware\EncryptCookies;
use Illuminate\Foundation\Http\Middleware\VerifyCsrfToken;
use Illuminate\Http\JsonResponse;
use Illuminate\Http\RedirectResponse;
use Illuminate\Http\Request;
use Illuminate\Http\Response;
use Illuminate\Session\Middleware\StartSession;
use Illuminate\Support\Facades\Route;
use Symfony\Component\HttpFoundation\StreamedResponse;

$web = [EncryptCookies::class, StartSession::class, VerifyCsrfToken::class];

Route::middleware($web)->group(static function (): void {
    Route::get('/notes', static function (): string {
        $picture = session()->has('picture') ? sprintf('<img src="%s">', e(asset(session('picture')))) : '';
        return sprintf(
            '<!doctype html><link rel="stylesheet" href="%s"><p>Note: %s</p>%s
            <form method="post" enctype="multipart/form-data">%s<input name="note"><input name="picture" type="file">
            </form>',
            e(asset('app.css')),
            e(session('note', 'none')),
            $picture,
            csrf_field(),
        );
    });

    Route::post('/notes', static function (Request $request): RedirectResponse {
        session(['note' => $request->input('note')]);
        if ($request->hasFile('picture')) {
            $file = $request->file('picture');
            session(['picture' => 'storage/' . $file->storeAs('pictures', $file->getClientOriginalName(), 'public')]);
        }
        return redirect('/notes');
    });
});

Route::get('/release', static fn (): string => 'release ' . basename(base_path()));

Route::get('/report/{seconds}', static function (string $seconds): string {
    sleep((int) $seconds);
    return 'The report is ready.';
});

Route::get('/policy/{bytes}', static function (string $bytes): Response {
    return response('A long header.')->header('Content-Security-Policy', str_repeat('x', (int) $bytes));
});

// The second event says whether the visitor got the first one in time to create a file.
Route::get('/events', static fn (): StreamedResponse => new StreamedResponse(static function (): void {
    echo "data: first\n\n";
    ob_flush();
    flush();
    $deadline = time() + 30;
    while (!file_exists(storage_path('received')) && time() < $deadline) {
        usleep(50_000);
    }
    echo file_exists(storage_path('received')) ? "data: received\n\n" : "data: held back\n\n";
}, 200, ['Content-Type' => 'text/event-stream', 'X-Accel-Buffering' => 'no']));

// Any other request is answered with what the application saw of it.
Route::any('/{path?}', static fn (Request $request): JsonResponse => response()->json([
    'method' => $request->method(),
    'url' => $request->getSchemeAndHttpHost() . $request->getRequestUri(),
    'path' => $request->getPathInfo(),
    'body' => strlen($request->getContent()),
    'cookies' => strlen($request->header('Cookie', '')),
    'token' => $request->bearerToken(),
]))->where('path', '.*');
