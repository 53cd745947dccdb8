#!/usr/bin/env perl

# The recipes of docs/recipes.md, with the claims that the page shows. t/download-clients.t and
# t/players-limits.t run two of them with more clients.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Page;
use SignedUrls::Recipe;
use SignedUrls::RemoteControl;

# A link with the claims under $heading, apart from %changes. It lasts ten minutes unless they say otherwise.
sub link_for {
    my ($heading, %changes) = @_;
    my $example = decode_json(example('recipes.md', $heading, 'json'));
    my %claims  = (%$example, exp => time + 600, %changes);
    $claims{signed_urls}{sessionEnd} += $claims{exp} - $example->{exp} if $claims{signed_urls} && $claims{signed_urls}{sessionEnd};
    return "$claims{path}?token=" . jwt(%claims);
}

sub prepare { return recipe(@_)->write(secret => $JWT_SECRET) }

# The HTTP status that curl gets from the address 127.0.0.$host.
sub code_from {
    my ($t, $host, $link, @options) = @_;
    return succeed(qw(curl -q -s -o /dev/null -w %{http_code} --interface), "127.0.0.$host", @options, $t->base . $link);
}

sub with_page {
    s/(listen \S+);/$1 ssl; listen 127.0.0.1:%%PORT_plain%%; access_log %%DIR%%\/access.log seen;/;
    $_ = q(log_format seen '$host $request_method $status $uri';) . $_ . $PLAYER_SITES;
    return;
}

subtest 'licence-download' => sub {
    my $t    = prepare('licence-download')->serve('/files/app.zip')->start;
    my $exp  = time + 29 * 86_400;
    my $link = link_for('A licence download', exp => $exp);
    is code_from($t, 2, $link, '-I'), 200, "a scanner's HEAD is free";
    is code_from($t, 3, $link),       200, "a scanner's GET is the first use";
    is code_from($t, 4, $link),       200, 'the customer has the second';
    is code_from($t, 4, $link, qw(-r 5-)), 206, 'and resumes it';
    is join(' ', map { code_from($t, $_, $link) } 5 .. 8), '200 200 200 403', 'three more are left';
    like $t->request($link)->{body}, qr/no downloads left/, 'the refusal says why';
    like $t->request("${link}x")->{body}, qr/not valid/, 'and a damaged link gets another text';

    my $other = $t->request(link_for('A licence download', exp => $exp, jti => 'order-1002'));
    is $other->{body}, '/files/app.zip', 'another order has its own count';
    like $other->{'content-disposition'}, qr/^attachment; filename="App 2\.0\.zip"/, "the file has the token's name";
    is code_from($t, 1, link_for('A licence download', exp => $exp + 1)), 200, 'an order that is signed again has a new count';
    $t->stop;
};

subtest 'one-time-download' => sub {
    my $t    = prepare('one-time-download')->serve('/exports/ann.zip')->start;
    my $link = link_for('A one-time download');
    is code_from($t, 2, $link, '-I'),      200, 'a HEAD is free';
    is code_from($t, 1, $link),            200, 'the download';
    is code_from($t, 2, $link),            410, 'another address is refused';
    is code_from($t, 1, $link, qw(-r 5-)), 206, 'the first may resume';
    $t->stop;
    is code_from($t->write('error.log' => '')->start, 2, $link), 410, 'a restart does not forget the use';

    my $policy = slurp($t->dir . '/policy.yaml');
    ok $t->write('policy.yaml' => $policy =~ s/resumeWindow: \K300/1/r)->reload, 'with a resumeWindow of one second';
    $link = link_for('A one-time download', jti => 'short');
    is code_from($t, 1, $link), 200, 'a download';
    sleep 3;
    is code_from($t, 1, $link), 410, 'cannot be repeated after the window, even from its address';

    ok $t->write('policy.yaml' => $policy =~ s/resumeWindow: \K300/0/r)->reload, 'with no resumeWindow';
    $link = link_for('A one-time download', jti => 'none');
    is join(' ', map { code_from($t, 1, $link) } 1, 2), '200 410', 'a link is good for one GET';
    $t->stop;
};

subtest 'renew-expired' => sub {
    my $heading = 'Expired, click to renew';
    my $t       = prepare('renew-expired' => sub {
        s/%%PORT_origin%%/%%PORT_app%%/;
        $_ .= 'server { listen 127.0.0.1:%%PORT_app%%; return 200 "app: $request_method $request_uri $http_x_order"; }';
    })->serve('/files/app.zip')->start;
    my $exp  = time + 3;
    my $used = link_for($heading, exp => $exp, jti => 'order-7');
    code_from($t, $_, $used) for 2 .. 6;

    my $expired = link_for($heading, exp => time - 9);
    my @forged  = (headers => ['X-Order: order-1']);
    is $t->body(link_for($heading)), '/files/app.zip', 'a good link gets the file';
    is join(' ', @{ $t->request($expired) }{qw(code body)}), '403 app: GET /renew order-1001', "an expired link gets the application's page";
    is $t->request($expired, method => 'POST', body => '')->{body}, 'app: POST /renew order-1001', 'the click reaches the application';
    is $t->request("$expired&order=1", @forged)->{body}, 'app: GET /renew order-1001', "the client's headers and query do not";

    my $spent = link_for($heading, jti => 'order-8');
    is $t->request($spent, method => 'POST', body => '')->{code}, 405, 'a POST to a good link gets no file';
    is join(' ', map { code_from($t, $_, $spent) } 2 .. 7), '200 200 200 200 200 403', 'and costs none of its five uses';
    my %refused = (
        'an expired link with a wrong signature' => do { local $SignedUrls::Jwt::JWT_SECRET = 'wrong'; link_for($heading, exp => time - 9) },
        'an expired link for another file'       => $expired =~ s/app\.zip/other.zip/r,
        'a used-up link that has time left'      => $spent,
        'no link'                                => '/files/app.zip',
        'the path of the page'                   => '/renew',
    );
    for my $name (sort keys %refused) {
        like $t->request($refused{$name}, method => $_, body => '', @forged)->{body}, qr/403 Forbidden/, "$name leads to no renewal by $_" for qw(GET POST);
    }

    wait_for('the link to expire', sub { time > $exp + 2 });
    is $t->request($used)->{body}, 'app: GET /renew order-7', 'a used-up link reads as expired in the end';
    $t->stop;
    my @downloads = grep { $_->{order} eq 'order-8' && $_->{method} eq 'GET' } map { decode_json($_) } split /\n/, slurp($t->dir . '/downloads.log');
    is_deeply [map {"$_->{method} $_->{status} $_->{bytes}"} @downloads], [('GET 200 14') x 5], "the log has an order's downloads";
};

subtest 'two-streams' => sub {
    my $t = prepare('two-streams' => \&with_page)->certificate;
    make_long_hls($t, '/films/one');
    my $page = SignedUrls::RemoteControl->new($t->start);
    my $link = sub { my $name = shift; "https://$name.example.com" . link_for('Two streams for an account', sub => $name, @_) };
    $page->command(play => 'renewed', links => [$link->('renewed', exp => time - 9), $link->('renewed')]);
    $page->command(play => 'stale',   links => [$link->('stale', exp => time - 9)]);
    $page->command(play => 'damaged', links => [$link->('damaged') . 'x']);

    # This playlist has an expired link in place of its seventh segment, as if the session ended there.
    my $ending = $link->('ended', path => '/films/one/variant6.ts', exp => time - 9);
    $t->write('html/films/one/ending.m3u8' => slurp($t->dir . '/html/films/one/variant.m3u8') =~ s/^variant6\.ts$/$ending/mr);
    $page->command(play => 'midway', links => [$link->('midway', path => '/films/one/ending.m3u8'), $link->('midway')]);

    wait_for("$_ to stop", sub { $page->events($_) =~ /link (?!link)/ }) for qw(stale damaged);
    my $fetches = sub { scalar(() = slurp($t->dir . '/access.log') =~ /^$_[0]\S+ GET (?:200|304) \S+variant$_[1]\.ts$/mg) };
    wait_for("the new link of $_ to play", sub { $fetches->($_, 7) }) for qw(renewed midway);
    is $page->events('renewed'), 'link link',              'the player replaces an expired link';
    is $page->events('stale'),   'link link expired',      'but only once, and then tells the page';
    is $page->events('damaged'), 'link manifestLoadError', 'it does not replace a link that is refused for another reason';
    is $page->events('midway'),  'link link',              'it replaces a link in the middle of a film';
    is $fetches->('midway', 0),  1,                        'and does not go back to the start';
    $page->quit;

    my $preflight = sub { $t->request('/films/one/variant0.ts', port => 'plain', method => 'OPTIONS', headers => ["Origin: $_[0]"]) };
    is join(' ', @{ $preflight->('https://www.example.com') }{qw(code access-control-allow-origin)}), '204 https://www.example.com', 'a preflight needs no token';
    is $preflight->('https://other.example')->{'access-control-allow-origin'}, undef, 'another origin is not allowed';
    $t->stop;
};

subtest 'timed-preview' => sub {
    my $t = prepare('timed-preview')->serve('/live/1.ts')->write('html/live/main.m3u8' => "#EXTM3U\n#EXTINF:1,\n1.ts\n")->start;

    # On a machine so slow that the preview ends before its first segment, a longer one is tried.
    my ($seconds, $end, @links, @segments) = (1);
    wait_for('a preview to play', sub {
        $end      = time + ($seconds *= 2);
        @links    = (link_for('A timed preview', exp => $end), link_for('A timed preview', exp => $end, signed_urls => {}));
        @segments = map { $t->body($_) =~ /^(1\.ts\?.*)/m ? "/live/$1" : () } @links;
        @segments == 2 && $t->body($segments[0]) eq '/live/1.ts' || $seconds > 30;
    });
    cmp_ok $seconds, '<', 30, 'a visitor gets a segment';
    wait_for('the end of the preview', sub { time > $end });
    $t->verdict_is($segments[0], 'expired', 'but not after the end');
    $t->verdict_is($links[0],    'expired', 'and the link does not start again');
    $t->verdict_is($segments[1], 'valid',   'a subscriber whose link has expired plays on');
    $t->stop;
};

subtest 'browser-upload' => sub {
    my $t      = prepare('browser-upload' => \&with_page)->certificate->write('incoming/.keep' => '')->start;
    my $page   = SignedUrls::RemoteControl->new($t);
    my $link   = link_for('A browser upload');
    my $stored = $t->dir . '/incoming' . $link =~ s/\?.*//r;
    my $upload = sub {
        my ($name, %file) = @_;
        $page->command(upload => $name, link => "https://upload.example.com$link", size => 2 * 2**20, type => 'image/png', %file);
        return $page->events($name);
    };
    is $upload->('large', size => 2 * 2**20 + 1), 'too_large',    'a file that is a byte too large';
    is $upload->('huge',  size => 30 * 2**20),    'too_large',    'and one that is still being sent when it is refused';
    is $upload->('page',  type => 'text/html'),   'out_of_scope', 'a file of another type';
    is $upload->('old', link => 'https://upload.example.com' . link_for('A browser upload', exp => time - 9)), 'expired', 'an expired link';

    my $broken = $t->connect('plain');
    print { $broken->{socket} } "PUT $link HTTP/1.1\r\nHost: broken\r\nContent-Type: image/png\r\nContent-Length: 100\r\n\r\nhalf";
    close $broken->{socket};
    wait_for('the upload that was broken off', sub { slurp($t->dir . '/access.log') =~ /^broken PUT 4\d\d /m });
    ok !-e $stored, 'none of these is stored, nor is an upload that was broken off';

    is $upload->('good'), 'stored', 'and none has used up the link';
    is $upload->('again', size => 5), 'used_up', 'a second upload is refused';
    ok slurp($stored) eq 'x' x (2 * 2**20), 'the first file is stored whole';
    like slurp($t->dir . '/access.log'), qr/\Aupload\.example\.com OPTIONS 204 /, 'Chromium sent a preflight first';
    is $t->body(link_for('A browser upload', jti => 'unused'), port => 'plain'), 'status 403', 'an upload link does not read the file';
    $page->quit;
    $t->stop;
};

subtest 'sign and verify' => sub {
    for my $name (qw(licence-download one-time-download renew-expired two-streams timed-preview browser-upload)) {
        my $t       = prepare($name);
        my @options = ('--config', $t->dir . '/policy.yaml', $name eq 'browser-upload' ? qw(--method PUT) : ());
        my @viewer  = $name eq 'two-streams' ? qw(--viewer ann) : ();
        my $url     = succeed($COMMAND, 'sign', @options, @viewer, 'https://cdn.example.com/v/main.m3u8') =~ s/\s+\z//r;
        like succeed($COMMAND, 'verify', @options, $url), qr/^status +valid$/m, $name;
    }
};

done_testing;
