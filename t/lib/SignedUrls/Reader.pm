package SignedUrls::Reader;

# Follows a page of the manual as its reader would: an ordinary user with sudo, in one shell, beside Debian's nginx.
#
#   an sh block                     each line must succeed and print nothing
#   a console block                 each "$ " line must print what follows it
#   another block, after "`FILE`:"  is saved as that file

use strict;
use warnings;

use Exporter qw(import);
use IPC::Open2 qw(open2);
use Test::More;

use SignedUrls::Nginx;

our @EXPORT = qw(enter_sandbox follow type_in reload);

my ($USER, $HOME, $BIN) = qw(nobody /run/reader /run/bin);
my ($from_shell, $to_shell);

# Runs the test again in namespaces of its own, so that no file, port or process outlasts it. There dist/ stands in
# for the package, the reader has npm's jose, and nginx is running.
sub enter_sandbox {
    die "this test needs root, and Debian's nginx\n" if $> != 0 || !-d '/etc/nginx/modules-enabled';
    if ($$ != 1 || !$ENV{TEST_IN_SANDBOX}) {
        local $ENV{TEST_IN_SANDBOX} = 1;
        exec qw(unshare --mount --net --pid --fork --kill-child --mount-proc), $^X, $0 or die "unshare: $!\n";
    }
    umask 022;
    succeed(qw(sh -ec), <<'END', 'sh', "$ROOT/dist", $BIN, $HOME, $USER, "$TARGET/clients/node_modules/jose");
ip link set lo up
mount -t tmpfs -o mode=755 none /run
install -d -o "$4" "$3"
mkdir "$3/node_modules"
cp -r "$5" "$3/node_modules"
install -D -t "$2" "$1/signed-urls" "$1/ngx_http_signed_urls_module.so"
cp -a /etc/nginx /run/etc-nginx
mount --bind /run/etc-nginx /etc/nginx
for folder in /srv /var/log/nginx /var/lib/nginx; do mount -t tmpfs -o mode=755 none $folder; done
rm -f /etc/nginx/conf.d/* /etc/nginx/modules-enabled/* /etc/nginx/sites-enabled/*
echo "load_module $2/ngx_http_signed_urls_module.so;" >/etc/nginx/modules-enabled/50-mod-http-signed-urls.conf

# A sudo that needs no sudoers.
install -m 4755 "$(command -v setpriv)" "$2"
printf '#!/bin/sh\nPATH=$PATH:/usr/sbin exec setpriv --reuid 0 --regid 0 --clear-groups "$@"\n' >"$2/sudo"
chmod 755 "$2/sudo"
nginx
END
    wait_for('nginx to start', \&workers);
    open2($from_shell, $to_shell, 'env', '-i', '-C', $HOME, "HOME=$HOME", "USER=$USER", 'LANG=C.UTF-8', "PATH=$BIN:/usr/local/bin:/usr/bin:/bin",
        'setpriv', '--reuid', $USER, qw(--regid nogroup --clear-groups bash));
    return;
}

sub workers {
    my ($master) = slurp('/run/nginx.pid') =~ /(\d+)/ or return;
    return grep { slurp("$_/status") =~ /^PPid:\s+$master$/m } glob '/proc/[0-9]*';
}

# Types a command, and returns what it printed. A failure that prints nothing shows as its exit status.
sub type_in {
    my ($command) = @_;
    my @old = $command =~ /nginx -s reload/ ? workers() : ();
    print {$to_shell} "{ $command\n} </dev/null 2>&1; printf '\\0%d\\0' \$?\n";
    my ($output, $exit) = do { local $/ = "\0"; map { (readline($from_shell) // die "the shell has ended\n") =~ s/\0//r } 1, 2 };
    wait_for('the reload', sub { !grep {-e} @old }) if !$exit;
    $output =~ s/\r|^.*\[notice\].* signal process started\n//mg;
    return $output || ($exit ? "exit status $exit\n" : '');
}

sub reload { return is type_in('sudo nginx -s reload'), '', 'nginx reloads' }

# Secrets and times differ from run to run.
sub masked {
    local ($_) = @_;
    s/\bmac=[\w%]{44,}/mac=MAC/g;
    s/\beyJ[\w.-]+/JWT/g;
    s/^expires .* UTC .*, in 1[45] minutes.*/expires SOON/mg;
    s/\bsu-grant=[\w-]+/su-grant=GRANT/g;
    s/\b[0-9a-f]{24}\b/ID/g;
    s/\b\d{10}\b/TIME/g;
    return $_;
}

sub save {
    my ($name, $text) = @_;
    open my $file, '>:raw', $name =~ m{^/} ? $name : "$HOME/$name" or die "$name: $!\n";
    print {$file} $text;
    close $file or die "$name: $!\n";
    return;
}

# follow($page, skip => PATTERN, saved => CODE) returns the blocks that it skipped, and calls CODE after each file.
sub follow {
    my ($page, %options) = @_;
    my ($text, $previous, @skipped) = (slurp("$ROOT/$page"), '');
    while ($text =~ /(?:`([^`\s]+)`:\n\n)?^```(\w*)\n(.*?)^```$/msg) {
        my ($file, $language, $block) = ($1, $2, $3);
        if ($block =~ $options{skip}) {
            push @skipped, $block;
        } elsif ($language =~ /^(?:sh|console)$/) {
            for my $step ($language eq 'sh' ? split(/^/m, $block) : grep {length} split /^\$ /m, $block) {
                my ($command, $shown) = split /\n/, $step, 2;
                my $prints = sub { masked(type_in($command)) };
                # A revocation takes a moment to reach the workers.
                wait_for('the revocation', sub { $prints->() eq masked($shown) }) if $previous =~ /signed-urls revoke/;
                is $prints->(), masked($shown), "$page: $command";
                $previous = $command;
            }
        } else {
            save($file // die("$page does not say where this goes:\n$block"), $block);
            $options{saved}->($file) if $options{saved};
        }
    }
    return @skipped;
}

1;
